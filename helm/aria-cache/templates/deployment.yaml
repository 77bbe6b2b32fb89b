{{- if include "aria-cache.usesBucket" . }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "aria-cache.metadata" (dict "root" .) | nindent 2 }}
spec:
  {{- if not .Values.autoscaling.enabled }}
  replicas: {{ int .Values.replicaCount }}
  {{- end }}
  {{- $storage := .Values.config.storage }}
  {{- $isAlone := and (not .Values.autoscaling.enabled) (le (int .Values.replicaCount) 1) }}
  strategy:
    {{- if .Values.strategy }}
    {{- toYaml .Values.strategy | nindent 4 }}
    {{- else if and $isAlone (eq $storage.backend "s3") ($storage.s3).endpoint }}
    {{- /* This server may take only one replica. The new pod would then wait for the old one, and the old one for the new. */}}
    type: Recreate
    {{- else }}
    type: RollingUpdate
    rollingUpdate:
      maxUnavailable: 0
      maxSurge: 25%
    {{- end }}
  selector:
    matchLabels:
      {{- include "aria-cache.selectorLabels" . | nindent 6 }}
  template:
    {{- include "aria-cache.pod" . | nindent 4 }}
{{- end }}
