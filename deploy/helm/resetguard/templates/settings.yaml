{{- if not .Values.settings.brokers }}
  {{- fail "settings.brokers is required: without it each pod would start a broker of its own" }}
{{- end }}
{{- range $name, $_ := .Values.settings }}
  {{- if regexMatch "^(api-key|admin-key|pepper|redis-url|okta-log-token)$|-(secret|password|pin)$" (lower $name | replace "_" "-") }}
    {{- fail (printf "settings.%s would be stored in a ConfigMap: put it in the Secret %s, and its name in secretSettings" $name $.Values.secrets.settings) }}
  {{- end }}
{{- end }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "resetguard.name" . }}
  labels: {{- include "resetguard.labels" . | nindent 4 }}
data:
  resetguard.yaml: | {{- toYaml .Values.settings | nindent 4 }}
