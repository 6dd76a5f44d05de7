# Two replicas of the billing example on one PostgreSQL. See docs/operate/operations.md.
name: writ

x-replica: &replica
  build: ../..
  command: [serve, -d, /etc/writ, --listen, "0.0.0.0:8181", --state, "postgres://writ@postgres:5432/writ?sslmode=disable"]
  environment:
    WRIT_ADMIN_KEY: "${WRIT_ADMIN_KEY:?set it to a long random key}"
    PGPASSWORD: "${POSTGRES_PASSWORD:?set it to a random password}"
  volumes:
    - ../billing:/etc/writ:ro
    # The replicas share the decision log's folder, with a chain each.
    - log:/var/lib/writ
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  restart: unless-stopped
  stop_grace_period: 45s
  depends_on:
    postgres: {condition: service_healthy}

services:
  one:
    <<: *replica
    ports: ["127.0.0.1:8181:8181"]
  two:
    <<: *replica
    ports: ["127.0.0.1:8182:8181"]
  postgres:
    image: postgres:17-alpine
    environment:
      POSTGRES_USER: writ
      POSTGRES_PASSWORD: "${POSTGRES_PASSWORD:?set it to a random password}"
    volumes: ["database:/var/lib/postgresql/data"]
    restart: unless-stopped
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, writ]
      interval: 2s
      retries: 30

volumes:
  database:
  log:
