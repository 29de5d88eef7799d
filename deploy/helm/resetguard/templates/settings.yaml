apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "resetguard.name" . }}
  labels: {{- include "resetguard.labels" . | nindent 4 }}
data:
  {{- range $name, $w := .Values.workloads }}
  {{- if $w.replicas }}
  {{ $name }}.yaml: | {{- include "resetguard.settings" (list $ $w) | nindent 4 }}
  {{- end }}
  {{- end }}
