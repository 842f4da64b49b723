# A whole cluster on one host, recording the demo camera. docs/guide/compose.md says how to use and change it.

x-settings: &settings
  # The containers talk over networks that stay inside this host. tls.yml encrypts them.
  STAGGER_PLAINTEXT: "true"
  STAGGER_JOIN: scheduler-1:7400,scheduler-2:7400
  STAGGER_DISK: /disk:${DISK_SIZE:-10GiB}
  STAGGER_BANK: /bank:${BANK_SIZE:-1GiB}

# The other nodes never see the admin's token. Each has one of its own, from the service "tokens".
x-admin-settings: &admin-settings
  <<: *settings
  STAGGER_TOKEN: ${STAGGER_TOKEN:?put a long random STAGGER_TOKEN in deploy/.env}
  STAGGER_ETCD: https://etcd-1:2379,https://etcd-2:2379,https://etcd-3:2379
  STAGGER_ETCD_CA: /etcd/ca.pem
  STAGGER_ETCD_CERT: /etcd/cert.pem
  STAGGER_ETCD_KEY: /etcd/key.pem

x-stagger: &stagger
  image: ${STAGGER_IMAGE:-stagger}
  # The service "certificates" builds it for all.
  pull_policy: never
  restart: unless-stopped
  # A gateway hands its cameras over, and a device manager writes out what it holds.
  stop_grace_period: 1m
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  healthcheck:
    test: [CMD, stagger, ready]
    interval: 5s
    timeout: 8s
    start_period: 1m

# A step that prepares volumes for other containers, and then ends.
x-setup: &setup
  <<: *stagger
  restart: "no"
  user: root
  cap_add: [CHOWN, DAC_OVERRIDE, FOWNER]
  healthcheck: { disable: true }
  entrypoint: [sh, -euc]

x-done: &done
  condition: service_completed_successfully

x-etcd: &etcd
  image: ${ETCD_IMAGE:-quay.io/coreos/etcd:v3.5.21}
  restart: unless-stopped
  networks: [catalog]
  depends_on: { certificates: *done }
  environment:
    ETCD_DATA_DIR: /var/lib/etcd
    ETCD_LISTEN_CLIENT_URLS: https://0.0.0.0:2379
    ETCD_LISTEN_PEER_URLS: ${ETCD_PEERS:-https}://0.0.0.0:2380
    ETCD_INITIAL_CLUSTER: "etcd-1=${ETCD_PEERS:-https}://etcd-1:2380,\
      etcd-2=${ETCD_PEERS:-https}://etcd-2:2380,etcd-3=${ETCD_PEERS:-https}://etcd-3:2380"
    ETCD_TRUSTED_CA_FILE: /tls/ca.pem
    ETCD_CERT_FILE: /tls/cert.pem
    ETCD_KEY_FILE: /tls/key.pem
    ETCD_CLIENT_CERT_AUTH: "true"
    ETCD_PEER_TRUSTED_CA_FILE: /tls/ca.pem
    ETCD_PEER_CERT_FILE: /tls/cert.pem
    ETCD_PEER_KEY_FILE: /tls/key.pem
    ETCD_PEER_CLIENT_CERT_AUTH: "true"
    # The members share one certificate, and the names in it of those that are down do not resolve.
    ETCD_EXPERIMENTAL_PEER_SKIP_CLIENT_SAN_VERIFICATION: "true"
    ETCDCTL_ENDPOINTS: https://127.0.0.1:2379
    ETCDCTL_CACERT: /tls/ca.pem
    ETCDCTL_CERT: /tls/cert.pem
    ETCDCTL_KEY: /tls/key.pem
  healthcheck:
    test: [CMD, etcdctl, endpoint, health]
    interval: 10s
    timeout: 8s
    start_period: 1m

x-scheduler: &scheduler
  <<: *stagger
  command: scheduler
  networks: [default, catalog]
  depends_on: [etcd-1, etcd-2, etcd-3]

x-device-manager: &device-manager
  <<: *stagger
  command: device-manager
  depends_on: { tokens: *done }

services:
  # Makes the certificates of etcd's members and of its clients, once. They last 27 years.
  certificates:
    <<: *setup
    build: &build
      context: ..
      dockerfile: deploy/Dockerfile
      args: &bases
        BUILD_IMAGE: ${BUILD_IMAGE:-rust:1.95-bookworm}
        BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
    network_mode: none
    command:
      - |
        for out in /members /clients; do
          [ -s $$out/cert.pem ] ||
            stagger tls issue --authority /authority --out $$out --lasts 10000d etcd-1 etcd-2 etcd-3
        done
        chown -R 7400:7400 /clients
    volumes: [etcd-authority:/authority, etcd-members:/members, etcd-clients:/clients]

  etcd-1:
    <<: *etcd
    command: etcd --name etcd-1 --advertise-client-urls https://etcd-1:2379
      --initial-advertise-peer-urls ${ETCD_PEERS:-https}://etcd-1:2380
    volumes: [etcd-1:/var/lib/etcd, "etcd-members:/tls:ro"]

  etcd-2:
    <<: *etcd
    command: etcd --name etcd-2 --advertise-client-urls https://etcd-2:2379
      --initial-advertise-peer-urls ${ETCD_PEERS:-https}://etcd-2:2380
    volumes: [etcd-2:/var/lib/etcd, "etcd-members:/tls:ro"]

  etcd-3:
    <<: *etcd
    command: etcd --name etcd-3 --advertise-client-urls https://etcd-3:2379
      --initial-advertise-peer-urls ${ETCD_PEERS:-https}://etcd-3:2380
    volumes: [etcd-3:/var/lib/etcd, "etcd-members:/tls:ro"]

  scheduler-1:
    <<: *scheduler
    environment:
      <<: *admin-settings
      STAGGER_ADVERTISE: scheduler-1:7400
    volumes: [scheduler-1:/var/lib/stagger, "etcd-clients:/etcd:ro"]

  scheduler-2:
    <<: *scheduler
    environment:
      <<: *admin-settings
      STAGGER_ADVERTISE: scheduler-2:7400
    volumes: [scheduler-2:/var/lib/stagger, "etcd-clients:/etcd:ro"]

  # Gives each volume under /nodes a node's token of its own, unless it has one.
  tokens:
    <<: *setup
    depends_on: [scheduler-1, scheduler-2]
    environment:
      <<: *admin-settings
      STAGGER_URL: scheduler-1:7400,scheduler-2:7400
    command:
      - |
        umask 077
        for data in /nodes/*; do
          [ -s $$data/node.token ] && continue
          name=$${data#/nodes/}
          timeout 120 sh -c 'until stagger token ls >/dev/null; do sleep 1; done'
          stagger token revoke $$name --force 2>/dev/null || true
          stagger token add $$name --role node >$$data/node.token
          chown 7400:7400 $$data $$data/node.token
          sync $$data/node.token
        done
    volumes:
      - device-manager-1:/nodes/device-manager-1
      - device-manager-2:/nodes/device-manager-2
      - device-manager-3:/nodes/device-manager-3
      - device-manager-4:/nodes/device-manager-4
      - gateway:/nodes/gateway
      - analytics:/nodes/analytics

  device-manager-1:
    <<: *device-manager
    environment:
      <<: *settings
      STAGGER_ADVERTISE: device-manager-1:7400
    volumes: [device-manager-1:/var/lib/stagger, disk-1:/disk, bank-1:/bank]

  device-manager-2:
    <<: *device-manager
    environment:
      <<: *settings
      STAGGER_ADVERTISE: device-manager-2:7400
    volumes: [device-manager-2:/var/lib/stagger, disk-2:/disk, bank-2:/bank]

  device-manager-3:
    <<: *device-manager
    environment:
      <<: *settings
      STAGGER_ADVERTISE: device-manager-3:7400
    volumes: [device-manager-3:/var/lib/stagger, disk-3:/disk, bank-3:/bank]

  # For growing: add --profile fourth.
  device-manager-4:
    <<: *device-manager
    profiles: [fourth]
    environment:
      <<: *settings
      STAGGER_ADVERTISE: device-manager-4:7400
    volumes: [device-manager-4:/var/lib/stagger, disk-4:/disk, bank-4:/bank]

  gateway:
    <<: *stagger
    command: gateway
    environment:
      <<: *settings
      STAGGER_ADVERTISE: gateway:7400
      STAGGER_DEMO: ${DEMO:-true}
      STAGGER_RELAY: "true"
    ports:
      - ${HOST_ADDRESS:-127.0.0.1}:${GATEWAY_PORT:-7400}:7400
      - ${HOST_ADDRESS:-127.0.0.1}:${RTSP_PORT:-7401}:7401
    volumes: [gateway:/var/lib/stagger]
    depends_on: [device-manager-1, device-manager-2, device-manager-3]

  analytics:
    <<: *stagger
    profiles: [analytics]
    image: ${STAGGER_IMAGE:-stagger}-analytics
    build:
      <<: *build
      args:
        <<: *bases
        PACKAGES: ffmpeg
    command: analytics
    environment:
      <<: *settings
      STAGGER_ADVERTISE: analytics:7400
    tmpfs: [/tmp]
    volumes: [analytics:/var/lib/stagger]
    depends_on: [gateway]

networks:
  # Only the schedulers reach etcd.
  catalog:
    internal: true

volumes:
  etcd-authority:
  etcd-members:
  etcd-clients:
  etcd-1:
  etcd-2:
  etcd-3:
  scheduler-1:
  scheduler-2:
  device-manager-1:
  disk-1:
  bank-1:
  device-manager-2:
  disk-2:
  bank-2:
  device-manager-3:
  disk-3:
  bank-3:
  device-manager-4:
  disk-4:
  bank-4:
  gateway:
  analytics:
