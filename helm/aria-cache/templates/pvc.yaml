{{- /* Not a volumeClaimTemplate, whose size an upgrade cannot change. */}}
{{- if not (or (include "aria-cache.usesBucket" .) .Values.persistence.existingClaim) }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "aria-cache.metadata" (dict "root" .) | nindent 2 }}
spec:
  accessModes: [ReadWriteOnce]
  {{- with .Values.persistence.storageClass }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ .Values.persistence.size }}
{{- end }}
