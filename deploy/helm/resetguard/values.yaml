# See docs/deployment.md. No secret belongs in this file.

image:
  # Required: where you pushed the image of deploy/Dockerfile, and its tag.
  repository: ""
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# The configuration file of every role: see docs/configuration.md.
settings:
  # Required.
  brokers: []
  log-format: json

# The names of two Secrets that you create.
secrets:
  # The files that "resetguard keys init" makes.
  keys: resetguard-keys
  # One key for each secret setting, under the setting's name.
  settings: resetguard-settings

# Secret settings that every workload gets, such as kafka-password.
secretSettings: []

# One StatefulSet each. Set replicas to 0 to leave one out. Besides the keys
# shown, each takes settings (which add to those above), extraVolumes,
# extraVolumeMounts, nodeSelector and tolerations.
workloads:
  gate:
    roles: [gate]
    replicas: 2
    # Without redis-url the gate keeps its own store, and there can be only one.
    secretSettings: [api-key, redis-url]
    service: true
    storage: 20Gi
    resources:
      requests: {cpu: 500m, memory: 1Gi}
  ingest:
    roles: [ingest]
    replicas: 2
    secretSettings: [api-key]
    service: true
    storage: 1Gi
    resources:
      requests: {cpu: 100m, memory: 256Mi}
  detector:
    roles: [detector]
    replicas: 2
    storage: 20Gi
    resources:
      requests: {cpu: "1", memory: 2Gi}
  responder:
    roles: [responder]
    replicas: 2
    storage: 5Gi
    resources:
      requests: {cpu: 100m, memory: 256Mi}
  # The console searches the audit log's files, so the two share a pod.
  console:
    roles: [audit, console]
    replicas: 1
    secretSettings: [admin-key]
    service: true
    storage: 100Gi
    resources:
      requests: {cpu: 250m, memory: 1Gi}
  # Off until it has its settings: see docs/portal.md.
  portal:
    roles: [portal]
    replicas: 0
    secretSettings: [api-key, portal-accounts-secret]
    service: true
    storage: 5Gi
    resources:
      requests: {cpu: 250m, memory: 512Mi}

# The cluster's default class, if empty.
storageClass: ""
# An account of yours, such as one that may sign with AWS KMS.
serviceAccountName: ""
podAnnotations: {}
# For every workload: certificates, geo databases, reputation lists.
extraVolumes: []
extraVolumeMounts: []

# For the Prometheus Operator. Its job is named resetguard, as the alert rules expect.
podMonitor:
  enabled: false
  labels: {}
  tlsConfig: {}
