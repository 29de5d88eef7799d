# Gives every pod its stable name.
apiVersion: v1
kind: Service
metadata:
  name: {{ include "resetguard.name" . }}
  labels: {{- include "resetguard.labels" . | nindent 4 }}
spec:
  clusterIP: None
  selector: {{- include "resetguard.labels" . | nindent 4 }}
  ports:
    - {name: http, port: 8080, targetPort: http}
{{- range $name, $w := .Values.workloads }}
{{- if and $w.replicas $w.service }}
{{- $selector := include "resetguard.selector" (list $ $name) }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "resetguard.name" $ }}-{{ $name }}
  labels: {{- $selector | nindent 4 }}
spec:
  selector: {{- $selector | nindent 4 }}
  ports:
    - {name: http, port: 8080, targetPort: http}
{{- end }}
{{- end }}
