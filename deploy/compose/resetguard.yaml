# Settings for every role of docker-compose.yml: see docs/configuration.md.
# After a change: docker compose up --detach --force-recreate
brokers: [kafka:9092]
log-format: json

# Set this to detect and alert, but enforce nothing.
shadow: false
time-zone: UTC
