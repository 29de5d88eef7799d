{{- range $name, $w := .Values.workloads }}
{{- if $w.replicas }}
{{- $selector := include "resetguard.selector" (list $ $name) }}
{{- $settings := include "resetguard.settings" (list $ $w) }}
{{- $scheme := ternary "HTTPS" "HTTP" (hasKey (fromYaml $settings) "tls-cert") }}
{{- $secrets := concat $.Values.secretSettings (default list $w.secretSettings) | uniq }}
{{- if gt (int $w.replicas) 1 }}
  {{- if and (has "gate" $w.roles) (not (has "redis-url" $secrets)) }}
    {{- fail (printf "workloads.%s: several gates need redis-url in secretSettings, or each would know only its own tokens and counts" $name) }}
  {{- end }}
  {{- if has "audit" $w.roles }}
    {{- fail (printf "workloads.%s: the audit log has one writer, so replicas must be 1" $name) }}
  {{- end }}
{{- end }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "resetguard.name" $ }}-{{ $name }}
  labels: {{- $selector | nindent 4 }}
spec:
  serviceName: {{ include "resetguard.name" $ }}
  replicas: {{ $w.replicas }}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{- $selector | nindent 8 }}
      annotations:
        checksum/settings: {{ sha256sum $settings | quote }}
        {{- with $.Values.podAnnotations }}{{ toYaml . | nindent 8 }}{{ end }}
    spec:
      {{- with $.Values.serviceAccountName }}
      serviceAccountName: {{ . }}
      {{- end }}
      automountServiceAccountToken: false
      # Service links would add variables that start with RESETGUARD_, as settings do.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      imagePullSecrets: {{ toJson $.Values.image.pullSecrets }}
      nodeSelector: {{ toJson (default dict $w.nodeSelector) }}
      tolerations: {{ toJson (default list $w.tolerations) }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- $selector | nindent 14 }}
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: resetguard
          image: "{{ required "image.repository is required" $.Values.image.repository }}:{{ required "image.tag is required" $.Values.image.tag }}"
          imagePullPolicy: {{ $.Values.image.pullPolicy }}
          args: [serve, --roles, {{ join "," $w.roles | quote }}]
          env:
            - {name: RESETGUARD_CONFIG, value: /etc/resetguard/settings/{{ $name }}.yaml}
            - {name: RESETGUARD_KEYS_DIR, value: /etc/resetguard/keys}
            - {name: RESETGUARD_DATA_DIR, value: /var/lib/resetguard}
            - {name: RESETGUARD_LISTEN, value: ":8080"}
            {{- range $secrets }}
            - name: RESETGUARD_{{ upper . | replace "-" "_" }}
              valueFrom:
                secretKeyRef: {name: {{ $.Values.secrets.settings }}, key: {{ . }}}
            {{- end }}
          ports:
            - {name: http, containerPort: 8080}
          # Restoring state holds back readiness only, so it can take as long as it needs.
          startupProbe:
            httpGet: {path: /healthz, port: http, scheme: {{ $scheme }}}
            periodSeconds: 5
            failureThreshold: 120
          livenessProbe:
            httpGet: {path: /healthz, port: http, scheme: {{ $scheme }}}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            {{- /* A gate that answers stays in its Service, whatever the roles beside it are doing. */}}
            httpGet: {path: "/readyz?role={{ ternary "gate" (join "," $w.roles) (has "gate" $w.roles) }}", port: http, scheme: {{ $scheme }}}
            periodSeconds: 5
            timeoutSeconds: 3
          {{- if $w.service }}
          # Requests keep arriving until every node has heard that the pod is going.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          {{- end }}
          resources: {{ toJson (default dict $w.resources) }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/resetguard}
            - {name: settings, mountPath: /etc/resetguard/settings, readOnly: true}
            - {name: keys, mountPath: /etc/resetguard/keys, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            {{- range concat $.Values.extraVolumeMounts (default list $w.extraVolumeMounts) }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - name: settings
          configMap: {name: {{ include "resetguard.name" $ }}}
        - name: keys
          secret: {secretName: {{ $.Values.secrets.keys }}, defaultMode: 0440}
        - name: tmp
          emptyDir: {}
        {{- range concat $.Values.extraVolumes (default list $w.extraVolumes) }}
        - {{ toJson . }}
        {{- end }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $.Values.storageClass }}
        storageClassName: {{ . }}
        {{- end }}
        resources:
          requests: {storage: {{ $w.storage | quote }}}
{{- end }}
{{- end }}
