# A whole cluster on one host, recording the demo camera. docs/deploy.md says how to use and change it.

x-settings: &settings
  STAGGER_TOKEN: ${STAGGER_TOKEN:?put a long random STAGGER_TOKEN in deploy/.env}
  # The containers talk over networks that stay inside this host. tls.yml encrypts them.
  STAGGER_PLAINTEXT: "true"
  STAGGER_ETCD: etcd-1:2379,etcd-2:2379,etcd-3:2379
  STAGGER_JOIN: scheduler-1:7400,scheduler-2:7400
  STAGGER_DISK: /disk:${DISK_SIZE:-10GiB}
  STAGGER_BANK: /bank:${BANK_SIZE:-1GiB}

x-stagger: &stagger
  image: ${STAGGER_IMAGE:-stagger}
  # The first scheduler builds it for all.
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

x-etcd: &etcd
  image: ${ETCD_IMAGE:-quay.io/coreos/etcd:v3.5.21}
  restart: unless-stopped
  networks: [catalog]
  environment:
    ETCD_DATA_DIR: /var/lib/etcd
    ETCD_LISTEN_CLIENT_URLS: http://0.0.0.0:2379
    ETCD_LISTEN_PEER_URLS: http://0.0.0.0:2380
    ETCD_INITIAL_CLUSTER: etcd-1=http://etcd-1:2380,etcd-2=http://etcd-2:2380,etcd-3=http://etcd-3:2380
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
  depends_on: [scheduler-1, scheduler-2]

services:
  etcd-1:
    <<: *etcd
    command: etcd --name etcd-1 --advertise-client-urls http://etcd-1:2379
      --initial-advertise-peer-urls http://etcd-1:2380
    volumes: [etcd-1:/var/lib/etcd]

  etcd-2:
    <<: *etcd
    command: etcd --name etcd-2 --advertise-client-urls http://etcd-2:2379
      --initial-advertise-peer-urls http://etcd-2:2380
    volumes: [etcd-2:/var/lib/etcd]

  etcd-3:
    <<: *etcd
    command: etcd --name etcd-3 --advertise-client-urls http://etcd-3:2379
      --initial-advertise-peer-urls http://etcd-3:2380
    volumes: [etcd-3:/var/lib/etcd]

  scheduler-1:
    <<: *scheduler
    build: &build
      context: ..
      dockerfile: deploy/Dockerfile
      args: &bases
        BUILD_IMAGE: ${BUILD_IMAGE:-rust:1.95-bookworm}
        BASE_IMAGE: ${BASE_IMAGE:-debian:bookworm-slim}
    environment:
      <<: *settings
      STAGGER_ADVERTISE: scheduler-1:7400
    volumes: [scheduler-1:/var/lib/stagger]

  scheduler-2:
    <<: *scheduler
    # Or Compose 1.29 may get to it first, and look for the image in a registry.
    depends_on: [scheduler-1]
    environment:
      <<: *settings
      STAGGER_ADVERTISE: scheduler-2:7400
    volumes: [scheduler-2:/var/lib/stagger]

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
  # It holds the signing key, so only the schedulers reach it.
  catalog:
    internal: true

volumes:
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
