# docker compose up --detach --scale worker=3
# docker compose exec api robustam keys create NAME
name: robustam

x-robustam: &robustam
  build: .
  restart: unless-stopped
  init: true
  stop_grace_period: 20s
  environment:
    ROBUSTAM_REDIS_URL: redis://redis:6379/0
    ROBUSTAM_REQUIRE_KEYS: "true"
  volumes:
    - data:/data
  depends_on:
    redis:
      condition: service_healthy

services:
  api:
    <<: *robustam
    command: ["api"]
    ports:
      - "8000:8000"
    healthcheck:
      test: ["CMD", "python", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/healthz')"]
      interval: 10s
      start_period: 30s

  worker:
    <<: *robustam
    command: ["worker"]
    healthcheck:
      test: ["CMD", "python", "-P", "-m", "worker.health"]
      interval: 20s
      start_period: 60s

  redis:
    image: redis:7-alpine
    restart: unless-stopped
    command: ["redis-server", "--appendonly", "yes", "--appendfsync", "always", "--maxmemory-policy", "noeviction"]
    volumes:
      - redis:/data
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 5s

volumes:
  data:
  redis:
