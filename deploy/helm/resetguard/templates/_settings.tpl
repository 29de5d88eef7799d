{{/* A workload's configuration file. Takes a list: the top context and the workload. */}}
{{- define "resetguard.settings" -}}
{{- $settings := deepCopy (first .).Values.settings }}
{{- range $name, $value := (last .).settings }}
  {{- $_ := set $settings $name $value }}
{{- end }}
{{- if not $settings.brokers }}
  {{- fail "settings.brokers is required: without it each pod would start a broker of its own" }}
{{- end }}
{{- range $name, $_ := $settings }}
  {{- if regexMatch "^(api-key|admin-key|pepper|redis-url|okta-log-token|alert-slack-url)$|-(secret|password|pin)$" (lower $name | replace "_" "-") }}
    {{- fail (printf "the setting %s would be stored in a ConfigMap: put it in the Secret, and its name in secretSettings" $name) }}
  {{- end }}
{{- end }}
{{- toYaml $settings }}
{{- end -}}
