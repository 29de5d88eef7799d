{{- /* A lone pod gets no budget: any that protected it would block a node's drain. */}}
{{- range $name, $w := .Values.workloads }}
{{- if gt (int $w.replicas) 1 }}
{{- $selector := include "resetguard.selector" (list $ $name) }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "resetguard.name" $ }}-{{ $name }}
  labels: {{- $selector | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- $selector | nindent 6 }}
{{- end }}
{{- end }}
