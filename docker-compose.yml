# Three chains, three parties and a coordinator. docs/network.md tells how to use them.

x-daemon: &daemon
  image: ${EARNEST_IMAGE:-earnest:local}
  environment:
    EARNEST_LOG: ${EARNEST_LOG:-info}
    EARNEST_LOG_FORMAT: ${EARNEST_LOG_FORMAT:-text}
  # An agent that is told to crash kills itself, which a container's first process cannot do.
  init: true
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Metrics, on whichever port is free.
  ports: ["127.0.0.1::9100"]

x-health: &health
  interval: 5s
  timeout: 10s
  start_period: 60s

x-config: &config ./deploy/config:/etc/earnest:ro

x-chain: &chain
  <<: *daemon
  healthcheck:
    <<: *health
    test: [CMD, earnest, health, "127.0.0.1:7300"]

x-party: &party
  <<: *daemon
  healthcheck:
    <<: *health
    test: [CMD, earnest, health, "127.0.0.1:7400"]
  depends_on:
    apricot: { condition: service_healthy }
    banana: { condition: service_healthy }
    cherry: { condition: service_healthy }

services:
  # This one builds the image that all use, so the others come after it.
  apricot:
    <<: *chain
    build:
      context: .
      args:
        BUILD_IMAGE: ${EARNEST_BUILD_IMAGE:-rust:1.95-bookworm}
        RUNTIME_IMAGE: ${EARNEST_RUNTIME_IMAGE:-debian:bookworm-slim}
        PROFILE: ${EARNEST_PROFILE:-release}
    command: chain-node --genesis /etc/earnest/apricot.toml --data /data --listen 0.0.0.0:7300 --metrics 0.0.0.0:9100
    volumes: [*config, "apricot:/data"]

  banana:
    <<: *chain
    depends_on: [apricot]
    command: chain-node --genesis /etc/earnest/banana.toml --data /data --listen 0.0.0.0:7300 --metrics 0.0.0.0:9100
    volumes: [*config, "banana:/data"]

  cherry:
    <<: *chain
    depends_on: [apricot]
    command: chain-node --genesis /etc/earnest/cherry.toml --data /data --listen 0.0.0.0:7300 --metrics 0.0.0.0:9100
    volumes: [*config, "cherry:/data"]

  alice:
    <<: *party
    command: party-agent --config /etc/earnest/alice.toml --allow-deviations --metrics 0.0.0.0:9100
    volumes: [*config, "alice:/data", "alice-token:/token"]

  bob:
    <<: *party
    command: party-agent --config /etc/earnest/bob.toml --allow-deviations --metrics 0.0.0.0:9100
    volumes: [*config, "bob:/data", "bob-token:/token"]

  carol:
    <<: *party
    command: party-agent --config /etc/earnest/carol.toml --allow-deviations --metrics 0.0.0.0:9100
    volumes: [*config, "carol:/data", "carol-token:/token"]

  coordinator:
    <<: *daemon
    command: >-
      coordinator --config /etc/earnest/coordinator.toml --tour --metrics 0.0.0.0:9100
      --dashboard-url http://127.0.0.1:${EARNEST_DASHBOARD_PORT:-8080}
    volumes:
      - *config
      - coordinator:/data
      - alice-token:/tokens/alice:ro
      - bob-token:/tokens/bob:ro
      - carol-token:/tokens/carol:ro
    ports:
      - "127.0.0.1:${EARNEST_DASHBOARD_PORT:-8080}:8080"
      - "127.0.0.1:${EARNEST_API_PORT:-7500}:7500"
      - "127.0.0.1::9100"
    healthcheck:
      <<: *health
      test: [CMD, earnest, health, "127.0.0.1:7500"]
    depends_on:
      alice: { condition: service_healthy }
      bob: { condition: service_healthy }
      carol: { condition: service_healthy }

volumes:
  apricot:
  banana:
  cherry:
  alice:
  bob:
  carol:
  coordinator:
  alice-token:
  bob-token:
  carol-token:
