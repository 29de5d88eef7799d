# For docker-compose.yml. Elsewhere, keep the job's name: the rules and the dashboard use it.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: resetguard
    static_configs:
      - targets: ["gate:8080", "ingest:8080", "detector:8080", "responder:8080", "console:8080"]
      # With the profile portal:
      # - targets: ["portal:8080"]
