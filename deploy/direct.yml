# Publishes the schedulers and the device managers too, so that a client outside gets its blocks
# straight from the disks, over gRPC or UDP:
#
#   docker compose -f docker-compose.yml -f direct.yml up -d
#
# HOST_ADDRESS must be one at which both clients and containers reach this host, so not 127.0.0.1.

services:
  scheduler-1:
    ports: ["${HOST_ADDRESS:?set HOST_ADDRESS to this host's address}:7411:7400"]
  scheduler-2:
    ports: ["${HOST_ADDRESS:?set HOST_ADDRESS to this host's address}:7412:7400"]
  device-manager-1:
    environment:
      STAGGER_ADVERTISE: ${HOST_ADDRESS}:7421
    ports: ["${HOST_ADDRESS}:7421:7400", "${HOST_ADDRESS}:7421:7400/udp"]
  device-manager-2:
    environment:
      STAGGER_ADVERTISE: ${HOST_ADDRESS}:7422
    ports: ["${HOST_ADDRESS}:7422:7400", "${HOST_ADDRESS}:7422:7400/udp"]
  device-manager-3:
    environment:
      STAGGER_ADVERTISE: ${HOST_ADDRESS}:7423
    ports: ["${HOST_ADDRESS}:7423:7400", "${HOST_ADDRESS}:7423:7400/udp"]
  device-manager-4:
    environment:
      STAGGER_ADVERTISE: ${HOST_ADDRESS}:7424
    ports: ["${HOST_ADDRESS}:7424:7400", "${HOST_ADDRESS}:7424:7400/udp"]
  gateway:
    environment:
      STAGGER_ADVERTISE: ${HOST_ADDRESS}:${GATEWAY_PORT:-7400}
      STAGGER_RELAY: "false"
