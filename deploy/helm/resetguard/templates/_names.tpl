{{/* Short enough that a StatefulSet's name, with its workload, stays within 52 characters. */}}
{{- define "resetguard.name" -}}
{{- ternary .Release.Name (printf "%s-resetguard" .Release.Name) (contains "resetguard" .Release.Name) | trunc 39 | trimSuffix "-" -}}
{{- end -}}

{{- define "resetguard.labels" -}}
app.kubernetes.io/name: resetguard
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end -}}

{{/* Takes a list: the top context and a workload's name. */}}
{{- define "resetguard.selector" -}}
{{ include "resetguard.labels" (first .) }}
app.kubernetes.io/component: {{ last . | quote }}
{{- end -}}
