{{/* The pod template of both modes. */}}
{{- define "aria-cache.pod" -}}
{{- $usesBucket := include "aria-cache.usesBucket" . }}
{{- $scheme := include "aria-cache.usesTls" . | empty | ternary "HTTP" "HTTPS" -}}
metadata:
  labels:
    {{- merge (include "aria-cache.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 4 }}
  annotations:
    {{- /* Most settings are read only at start, so a change must replace the pods. */}}
    {{- $checksum := dict "checksum/config" (include "aria-cache.config" . | sha256sum) }}
    {{- merge $checksum .Values.podAnnotations | toYaml | nindent 4 }}
spec:
  serviceAccountName: {{ include "aria-cache.serviceAccountName" . | quote }}
  automountServiceAccountToken: false
  enableServiceLinks: false
  {{- with .Values.priorityClassName }}
  priorityClassName: {{ quote . }}
  {{- end }}
  {{- /* The last ten seconds are for closing the store. */}}
  terminationGracePeriodSeconds: {{ add .Values.drain.delaySeconds .Values.drain.timeoutSeconds 10 }}
  securityContext:
    {{- toYaml .Values.podSecurityContext | nindent 4 }}
  {{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "topologySpreadConstraints" }}
  {{- with index $.Values $field }}
  {{ $field }}:
    {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- end }}
  containers:
    - name: aria-cache
      image: {{ printf "%s:%s" .Values.image.repository (.Values.image.tag | default .Chart.AppVersion) | quote }}
      imagePullPolicy: {{ .Values.image.pullPolicy }}
      args: [serve, --config, /etc/aria-cache/config.toml]
      ports:
        - name: http
          containerPort: 8080
        {{- if .Values.grpc.enabled }}
        - name: grpc
          containerPort: 9092
        {{- end }}
      {{- $env := .Values.extraEnv }}
      {{- if .Values.auth.existingSecret }}
      {{- /* Unlike its variables, a Secret's files change in a running pod. */}}
      {{- $env = prepend $env (dict "name" "ARIA_CACHE_AUTH_TOKENS_DIR" "value" "/etc/aria-cache-secret") }}
      {{- end }}
      {{- with .Values.database.existingSecret }}
      {{- $from := dict "secretKeyRef" (dict "name" . "key" $.Values.database.key) }}
      {{- $env = append $env (dict "name" "ARIA_CACHE_DATABASE_URL" "valueFrom" $from) }}
      {{- end }}
      {{- with $env }}
      env:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- $envFrom := .Values.extraEnvFrom }}
      {{- with .Values.auth.existingSecret }}
      {{- $envFrom = prepend $envFrom (dict "secretRef" (dict "name" .)) }}
      {{- end }}
      {{- with $envFrom }}
      envFrom:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- /* Half an hour, since rebuilding a lost index reads the whole volume. */}}
      startupProbe:
        httpGet: {path: /healthz, port: http, scheme: {{ $scheme }}}
        periodSeconds: 2
        timeoutSeconds: 2
        failureThreshold: 900
      readinessProbe:
        httpGet: {path: /readyz, port: http, scheme: {{ $scheme }}}
        periodSeconds: 5
        timeoutSeconds: 5
        failureThreshold: 3
      livenessProbe:
        httpGet: {path: /healthz, port: http, scheme: {{ $scheme }}}
        periodSeconds: 10
        timeoutSeconds: 5
        failureThreshold: 6
      {{- $resources := deepCopy (.Values.resources | default dict) }}
      {{- if $usesBucket }}
      {{- /* The scheduler does not count an emptyDir's size limit. */}}
      {{- $resources = merge $resources (dict "requests" (dict "ephemeral-storage" .Values.localCache.size)) }}
      {{- end }}
      resources:
        {{- toYaml $resources | nindent 8 }}
      securityContext:
        {{- toYaml .Values.securityContext | nindent 8 }}
      volumeMounts:
        - name: config
          mountPath: /etc/aria-cache
          readOnly: true
        - name: data
          mountPath: /data
        {{- if .Values.auth.existingSecret }}
        - name: existing-secret
          mountPath: /etc/aria-cache-secret
          readOnly: true
        {{- end }}
        {{- with .Values.extraVolumeMounts }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
  volumes:
    - name: config
      configMap:
        name: {{ include "aria-cache.fullname" . | quote }}
    - name: data
      {{- if $usesBucket }}
      emptyDir:
        sizeLimit: {{ .Values.localCache.size }}
      {{- else }}
      persistentVolumeClaim:
        claimName: {{ .Values.persistence.existingClaim | default (include "aria-cache.fullname" .) | quote }}
      {{- end }}
    {{- with .Values.auth.existingSecret }}
    - name: existing-secret
      secret:
        secretName: {{ quote . }}
    {{- end }}
    {{- with .Values.extraVolumes }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
{{- end }}
