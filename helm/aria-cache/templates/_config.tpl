{{/* Not empty in bucket mode. */}}
{{- define "aria-cache.usesBucket" -}}
{{ if ne .Values.config.storage.backend "disk" }}true{{ end }}
{{- end }}

{{/* Not empty when the server itself speaks TLS. */}}
{{- define "aria-cache.usesTls" -}}
{{ if (.Values.config.server).tls }}true{{ end }}
{{- end }}

{{/* The path that a proxy sends here. */}}
{{- define "aria-cache.basePath" -}}
/{{ (.Values.config.server).base_path | default "" | toString | trim | trimAll "/" }}
{{- end }}

{{/* 90% of the data volume, in bytes. The rest is for the filesystem's own needs. */}}
{{- define "aria-cache.maxBytes" -}}
{{- $size := .Values.persistence.size }}
{{- if include "aria-cache.usesBucket" . }}{{ $size = .Values.localCache.size }}{{ end }}
{{- $units := dict "M" 1e6 "G" 1e9 "T" 1e12 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 }}
{{- mulf (regexFind "^[0-9.]+" $size) (get $units (regexFind "[A-Za-z]+$" $size)) 0.9 | int64 }}
{{- end }}

{{/* Helm may write 2048 as 2048.0, which the server reads as the same number. */}}
{{- define "aria-cache.config" -}}
{{- $server := dict
  "listen" "0.0.0.0:8080"
  "drain_delay" (printf "%ds" (int .Values.drain.delaySeconds))
  "shutdown_timeout" (printf "%ds" (int .Values.drain.timeoutSeconds))
}}
{{- $storage := dict "dir" "/data" "max_size" (include "aria-cache.maxBytes" . | int64) }}
{{- $ours := dict "server" $server "storage" $storage }}
{{- if .Values.grpc.enabled }}{{ $_ := set $ours "grpc" (dict "listen" "0.0.0.0:9092") }}{{ end }}
{{- merge (deepCopy .Values.config) $ours | toToml }}
{{- end }}
