# Runs a coordinator, a target worker, a draft worker and Redis, each in its own container. See docs/deployment.md.
name: outrider

x-environment: &environment
  OUTRIDER_MODEL: ${OUTRIDER_MODEL:-openai-community/gpt2}
  OUTRIDER_PRECISION: ${OUTRIDER_PRECISION:-f32}
  OUTRIDER_CLUSTER_SECRET: ${OUTRIDER_CLUSTER_SECRET:?give the workers a secret}
  OUTRIDER_REDIS: redis://redis:6379
  OUTRIDER_STARTUP_TIMEOUT: "60"
  OUTRIDER_HOST: 0.0.0.0
  OUTRIDER_PORT: "8000"
  HF_TOKEN: ${HF_TOKEN:-}

x-role: &role
  build: { context: .., dockerfile: deploy/Dockerfile, target: cpu }
  environment: *environment
  depends_on: [redis]
  restart: unless-stopped
  init: true
  read_only: true
  cap_drop: [ALL]
  tmpfs: [/tmp]
  volumes: ["cache:/cache"]
  stop_grace_period: 30s
  healthcheck:
    test: [CMD, node, -e, "fetch('http://127.0.0.1:8000/readyz').then(({ ok }) => process.exit(ok ? 0 : 1))"]
    interval: 15s
    start_period: 30m

services:
  coordinator:
    <<: *role
    command: [coordinator]
    environment:
      <<: *environment
      OUTRIDER_API_KEY: ${OUTRIDER_API_KEY:?give the API a key}
    ports: ["127.0.0.1:8000:8000", "127.0.0.1:50051:50051"]

  target:
    <<: *role
    command: [target-worker]

  draft:
    <<: *role
    # The target and the drafter share this machine's cores, so the serial schedule has them take turns.
    command: [draft-worker, --schedule, serial]

  redis:
    image: redis:7.2-alpine
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    restart: unless-stopped
    volumes: ["redis:/data"]

  prometheus:
    profiles: [monitoring]
    image: prom/prometheus:v3.5.0
    secrets: [api-key]
    volumes: ["./prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    profiles: [monitoring]
    image: grafana/grafana:12.1.0
    volumes:
      - ./grafana/datasources.yaml:/etc/grafana/provisioning/datasources/outrider.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/outrider.yaml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/outrider.json:ro
    ports: ["127.0.0.1:3000:3000"]

secrets:
  api-key: { environment: OUTRIDER_API_KEY }

volumes:
  cache:
  redis:
