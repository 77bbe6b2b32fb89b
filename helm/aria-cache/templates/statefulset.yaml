{{- /*
A StatefulSet starts a pod only when the old one is gone. A Deployment, even with the Recreate
strategy, overlaps the two when a pod is deleted or evicted.
*/}}
{{- if not (include "aria-cache.usesBucket" .) }}
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "aria-cache.metadata" (dict "root" .) | nindent 2 }}
spec:
  replicas: {{ int .Values.replicaCount }}
  serviceName: {{ include "aria-cache.fullname" . | quote }}
  {{- /* Under OrderedReady, a pod that a bad setting keeps down would block the upgrade that fixes it. */}}
  podManagementPolicy: Parallel
  selector:
    matchLabels:
      {{- include "aria-cache.selectorLabels" . | nindent 6 }}
  template:
    {{- include "aria-cache.pod" . | nindent 4 }}
{{- end }}
