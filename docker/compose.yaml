# Two replicas on one bucket and one database, behind a load balancer, with monitoring.
# See docs/deployment.md.
#
#   ARIA_CACHE_RW_TOKENS=... docker compose -f docker/compose.yaml up --build

x-s3-credentials: &s3-credentials
  AWS_ACCESS_KEY_ID: aria-cache
  # The S3 server has no published port, so only this stack's containers can present the key.
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET_KEY:-aria-cache-local}

# PostgreSQL has no published port either.
x-postgres-password: &postgres-password ${POSTGRES_PASSWORD:-aria-cache-local}

x-aria-cache: &aria-cache
  build:
    context: ..
    dockerfile: docker/Dockerfile
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  environment:
    <<: *s3-credentials
    ARIA_CACHE_RW_TOKENS: ${ARIA_CACHE_RW_TOKENS:?set it to a token that may read and write}
    ARIA_CACHE_RO_TOKENS: ${ARIA_CACHE_RO_TOKENS:-}
    ARIA_CACHE_BUILDS_RETENTION: ${ARIA_CACHE_BUILDS_RETENTION:-30d}
    ARIA_CACHE_DATABASE_URL: postgres://aria-cache@postgres/aria-cache
    # Apart from the URL, it needs no percent-encoding.
    PGPASSWORD: *postgres-password
    ARIA_CACHE_SERVER_PUBLIC_URL: ${ARIA_CACHE_SERVER_PUBLIC_URL:-http://127.0.0.1:8080}
    # HAProxy takes two seconds to notice that /readyz fails.
    ARIA_CACHE_SERVER_DRAIN_DELAY: 5s
    ARIA_CACHE_SERVER_SHUTDOWN_TIMEOUT: 45s
    ARIA_CACHE_STORAGE_BACKEND: s3
    ARIA_CACHE_STORAGE_MAX_SIZE: 2GiB
    ARIA_CACHE_STORAGE_S3_BUCKET: aria-cache
    ARIA_CACHE_STORAGE_S3_ENDPOINT: http://s3:8333
    ARIA_CACHE_STORAGE_S3_FORCE_PATH_STYLE: "true"
    ARIA_CACHE_STORAGE_S3_MAX_SIZE: ${ARIA_CACHE_STORAGE_S3_MAX_SIZE:-20GiB}
    ARIA_CACHE_STORAGE_S3_REGION: us-east-1

x-replica: &replica
  <<: *aria-cache
  restart: unless-stopped
  stop_grace_period: 60s
  depends_on:
    create-bucket:
      condition: service_completed_successfully
    # The cache serves while its database starts.
    postgres:
      condition: service_started

services:
  s3:
    image: chrislusf/seaweedfs:4.48
    command:
      - server
      - -dir=/data
      - -s3
      - -s3.port=8333
      - -volume.max=0
      - -master.volumeSizeLimitMB=1024
      - -master.telemetry=false
    restart: unless-stopped
    environment: *s3-credentials
    volumes:
      - s3:/data

  postgres:
    image: postgres:15-alpine
    restart: unless-stopped
    environment:
      POSTGRES_USER: aria-cache
      POSTGRES_PASSWORD: *postgres-password
    volumes:
      - postgres:/var/lib/postgresql/data

  create-bucket:
    <<: *aria-cache
    entrypoint: [node, /app/docker/create-bucket.js]
    healthcheck:
      disable: true
    depends_on: [s3]
    volumes:
      - ./create-bucket.js:/app/docker/create-bucket.js:ro

  cache-1:
    <<: *replica
    volumes:
      - cache-1:/data

  cache-2:
    <<: *replica
    volumes:
      - cache-2:/data

  balancer:
    image: haproxy:3.2-alpine
    restart: unless-stopped
    depends_on:
      cache-1:
        condition: service_healthy
      cache-2:
        condition: service_healthy
    ports:
      - ${CACHE_ADDRESS:-127.0.0.1:8080}:8080
    volumes:
      - ./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports:
      - 127.0.0.1:9090:9090
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../helm/aria-cache/files/alerts.yaml:/etc/prometheus/alerts.yaml:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:12.3.1
    restart: unless-stopped
    depends_on: [prometheus]
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/aria-cache.json
    ports:
      - 127.0.0.1:3000:3000
    volumes:
      - ./grafana/datasources.yaml:/etc/grafana/provisioning/datasources/aria-cache.yaml:ro
      - ./grafana/dashboards.yaml:/etc/grafana/provisioning/dashboards/aria-cache.yaml:ro
      - ../helm/aria-cache/files/dashboard.json:/etc/grafana/dashboards/aria-cache.json:ro

volumes:
  s3:
  postgres:
  cache-1:
  cache-2:
  prometheus:
