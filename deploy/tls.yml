# TLS for every port of Stagger's. docs/guide/compose.md says how to make the certificate in ./tls.
#
#   docker compose -f docker-compose.yml -f tls.yml up -d

x-tls: &tls
  environment:
    STAGGER_PLAINTEXT: "false"
  volumes: ["./tls:/var/lib/stagger/tls:ro"]

services:
  scheduler-1: *tls
  scheduler-2: *tls
  tokens: *tls
  device-manager-1: *tls
  device-manager-2: *tls
  device-manager-3: *tls
  device-manager-4: *tls
  gateway: *tls
  analytics: *tls
