# resetguard on one host, with one container a role. See docs/deployment.md.
#
#   deploy/compose/make-env && docker compose up --detach
#
# Ports are published on loopback only, since nothing here speaks TLS.
name: resetguard

x-checks: &checks
  interval: 10s
  timeout: 10s
  retries: 6
  start_period: 2m

x-image: &image
  image: resetguard
  pull_policy: never
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-dependencies: &dependencies
  keys: {condition: service_completed_successfully}
  kafka: {condition: service_healthy}

x-role: &role
  <<: *image
  restart: unless-stopped
  stop_grace_period: 1m
  depends_on: *dependencies
  # Your own secret settings, such as RESETGUARD_CONNECTOR_SECRET.
  env_file: [{path: deploy/compose/secrets.env, required: false}]

x-environment: &environment
  RESETGUARD_CONFIG: /etc/resetguard/resetguard.yaml
  RESETGUARD_KEYS_DIR: /etc/resetguard/keys

x-settings: &settings ./deploy/compose/resetguard.yaml:/etc/resetguard/resetguard.yaml:ro
x-keys: &keys keys:/etc/resetguard/keys:ro

services:
  # Builds the image, and generates the signing keys and the pepper once.
  keys:
    <<: *image
    build: {context: ., dockerfile: deploy/Dockerfile}
    pull_policy: build
    command: [keys, init]
    environment: *environment
    volumes: [*settings, "keys:/etc/resetguard/keys"]

  gate:
    <<: *role
    command: [serve, --roles, gate]
    healthcheck: {<<: *checks, test: [CMD, curl, -sS, --fail-with-body, "http://localhost:8080/readyz?role=gate"]}
    depends_on:
      <<: *dependencies
      redis: {condition: service_healthy}
    environment:
      <<: *environment
      RESETGUARD_API_KEY: ${RESETGUARD_API_KEY:?run deploy/compose/make-env}
      RESETGUARD_REDIS_URL: redis://:${REDIS_PASSWORD:?run deploy/compose/make-env}@redis:6379
    ports: ["127.0.0.1:8080:8080"]
    # The gate carries out rotate_key and revoke_key, so it may write the keys.
    volumes: [*settings, "keys:/etc/resetguard/keys", "gate:/var/lib/resetguard"]

  ingest:
    <<: *role
    command: [serve, --roles, ingest]
    healthcheck: {<<: *checks, test: [CMD, curl, -sS, --fail-with-body, "http://localhost:8080/readyz?role=ingest"]}
    environment:
      <<: *environment
      RESETGUARD_API_KEY: ${RESETGUARD_API_KEY:?run deploy/compose/make-env}
    ports: ["127.0.0.1:8081:8080"]
    volumes: [*settings, *keys, "ingest:/var/lib/resetguard"]

  detector:
    <<: *role
    command: [serve, --roles, detector]
    healthcheck: {<<: *checks, test: [CMD, curl, -sS, --fail-with-body, "http://localhost:8080/readyz?role=detector"]}
    environment: *environment
    volumes: [*settings, *keys, "detector:/var/lib/resetguard"]

  responder:
    <<: *role
    command: [serve, --roles, responder]
    healthcheck: {<<: *checks, test: [CMD, curl, -sS, --fail-with-body, "http://localhost:8080/readyz?role=responder"]}
    environment: *environment
    volumes: [*settings, *keys, "responder:/var/lib/resetguard"]

  # The console searches the audit log's files, so the two share a process.
  console:
    <<: *role
    command: [serve, --roles, "audit,console"]
    healthcheck: {<<: *checks, test: [CMD, curl, -sS, --fail-with-body, "http://localhost:8080/readyz?role=audit,console"]}
    environment:
      <<: *environment
      RESETGUARD_ADMIN_KEY: ${RESETGUARD_ADMIN_KEY:?run deploy/compose/make-env}
    ports: ["127.0.0.1:8082:8080"]
    volumes: [*settings, *keys, "audit:/var/lib/resetguard"]

  # Needs your platform's hook and mail server among the settings: see docs/portal.md.
  portal:
    <<: *role
    profiles: [portal]
    command: [serve, --roles, portal]
    healthcheck: {<<: *checks, test: [CMD, curl, -sS, --fail-with-body, "http://localhost:8080/readyz?role=portal"]}
    environment:
      <<: *environment
      RESETGUARD_API_KEY: ${RESETGUARD_API_KEY:?run deploy/compose/make-env}
      RESETGUARD_PORTAL_GATE_URL: http://gate:8080
      RESETGUARD_PORTAL_ALLOW_HTTP: "true"
    ports: ["127.0.0.1:8083:8080"]
    volumes: [*settings, *keys, "portal:/var/lib/resetguard"]

  kafka:
    image: apache/kafka:4.1.2
    restart: unless-stopped
    stop_grace_period: 1m
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      <<: *checks
      test: [CMD, /opt/kafka/bin/kafka-cluster.sh, cluster-id, --bootstrap-server, "localhost:9092"]
      interval: 20s
      timeout: 20s

  # Single use of a token needs a Redis that forgets no write: see docs/gate.md.
  redis:
    image: redis:7.4-alpine
    restart: unless-stopped
    command:
      - redis-server
      - --appendonly
      - "yes"
      - --appendfsync
      - always
      - --maxmemory-policy
      - noeviction
      - --requirepass
      - ${REDIS_PASSWORD:?run deploy/compose/make-env}
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?run deploy/compose/make-env}
    volumes: ["redis:/data"]
    healthcheck:
      <<: *checks
      test: [CMD-SHELL, "redis-cli ping | grep -q PONG"]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./deploy/prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    healthcheck:
      <<: *checks
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:9090/-/ready"]

  grafana:
    image: grafana/grafana:12.1.1
    restart: unless-stopped
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${GRAFANA_PASSWORD:?run deploy/compose/make-env}
      GF_SECURITY_SECRET_KEY: ${GRAFANA_SECRET_KEY:?run deploy/compose/make-env}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/resetguard.json
      GF_ANALYTICS_REPORTING_ENABLED: "false"
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/compose/grafana-datasources.yaml:/etc/grafana/provisioning/datasources/resetguard.yaml:ro
      - ./deploy/compose/grafana-dashboards.yaml:/etc/grafana/provisioning/dashboards/resetguard.yaml:ro
      - ./deploy/grafana:/etc/grafana/dashboards:ro
      - grafana:/var/lib/grafana
    healthcheck:
      <<: *checks
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:3000/api/health"]

  # A platform to try resetguard on, in Keycloak's development mode.
  keycloak:
    profiles: [keycloak]
    build: {context: deploy/keycloak, dockerfile: ../compose/keycloak.Dockerfile}
    restart: unless-stopped
    command:
      - start-dev
      - --health-enabled=true
      - --spi-events-listener--resetguard--url=http://gate:8080
      - --spi-events-listener--resetguard--key-file=/run/secrets/api-key
    depends_on:
      gate: {condition: service_healthy}
      mail: {condition: service_healthy}
    environment:
      KC_BOOTSTRAP_ADMIN_USERNAME: admin
      KC_BOOTSTRAP_ADMIN_PASSWORD: ${KEYCLOAK_PASSWORD:?run deploy/compose/make-env}
    secrets: [api-key]
    ports: ["127.0.0.1:8180:8080"]
    volumes: ["keycloak:/opt/keycloak/data"]
    healthcheck:
      <<: *checks
      # The image has no HTTP client.
      test: [CMD, bash, -c, 'exec 3<>/dev/tcp/127.0.0.1/9000 && printf "GET /health/ready HTTP/1.0\r\n\r\n" >&3 && head -n 1 <&3 | grep -q " 200"']

  # Takes mail at mail:1025, shows it, and delivers none.
  mail:
    profiles: [keycloak]
    image: axllent/mailpit:v1.27
    restart: unless-stopped
    ports: ["127.0.0.1:8025:8025"]
    healthcheck:
      <<: *checks
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8025/readyz"]

secrets:
  api-key: {environment: RESETGUARD_API_KEY}

volumes:
  keys:
  gate:
  ingest:
  detector:
  responder:
  audit:
  portal:
  kafka:
  redis:
  prometheus:
  grafana:
  keycloak:
