{{- /* Renders nothing. It refuses values that cannot work, with a reason, which a schema cannot give. */}}
{{- $config := .Values.config }}

{{- if include "aria-cache.usesBucket" . }}
  {{- $backend := $config.storage.backend }}
  {{- range eq $backend "azure" | ternary (list "account" "container") (list "bucket") }}
    {{- if not (get (get $config.storage $backend | default dict) .) }}
      {{- fail (printf "The %s backend needs config.storage.%s.%s." $backend $backend .) }}
    {{- end }}
  {{- end }}
  {{- if and .Values.autoscaling.enabled (gt (int .Values.autoscaling.minReplicas) (int .Values.autoscaling.maxReplicas)) }}
    {{- fail "autoscaling.minReplicas is above autoscaling.maxReplicas." }}
  {{- end }}
{{- else }}
  {{- $why := "Disk mode is one pod: two servers cannot share a folder, and with a folder each, one would miss what the other stored. Set config.storage.backend to s3, azure or gcs to run replicas." }}
  {{- if gt (int .Values.replicaCount) 1 }}
    {{- fail (printf "replicaCount is %d. %s" (int .Values.replicaCount) $why) }}
  {{- end }}
  {{- if .Values.strategy }}
    {{- fail "strategy is for replicas on a bucket. In disk mode, the new pod always starts after the old one has gone." }}
  {{- end }}
  {{- range list "autoscaling" "podDisruptionBudget" }}
    {{- if (index $.Values .).enabled }}
      {{- fail (printf "%s is enabled. %s" . $why) }}
    {{- end }}
  {{- end }}
{{- end }}

{{- range $key, $value := dict "listen" "service.port" "drain_delay" "drain.delaySeconds" "shutdown_timeout" "drain.timeoutSeconds" }}
  {{- if hasKey ($config.server | default dict) $key }}
    {{- fail (printf "The chart sets config.server.%s, since the pod must agree with it. Use %s." $key $value) }}
  {{- end }}
{{- end }}
{{- if hasKey ($config.grpc | default dict) "listen" }}
  {{- fail "The chart sets config.grpc.listen, since the pod must agree with it. Use grpc.enabled." }}
{{- end }}
{{- if hasKey $config.storage "dir" }}
  {{- fail "The chart sets config.storage.dir to its volume. Use persistence or localCache." }}
{{- end }}

{{- with ($config.server).tls }}
  {{- if and .client_ca_file (ne (toString .client_certificate) "optional") }}
    {{- fail "Probes present no certificate. Set config.server.tls.client_certificate to optional, and grant access with config.auth.certificates." }}
  {{- end }}
{{- end }}

{{- range ($config.auth).tokens }}
  {{- if hasKey . "token" }}
    {{- fail "A token in config.auth.tokens would be readable in a ConfigMap. Use token_sha256, token_file or auth.existingSecret." }}
  {{- end }}
{{- end }}
{{- if (($config.auth).login).client_secret }}
  {{- fail "config.auth.login.client_secret would be readable in a ConfigMap. Give ARIA_CACHE_AUTH_LOGIN_CLIENT_SECRET through extraEnvFrom." }}
{{- end }}
{{- if ($config.storage.azure).account_key }}
  {{- fail "config.storage.azure.account_key would be readable in a ConfigMap. Give ARIA_CACHE_STORAGE_AZURE_ACCOUNT_KEY through extraEnvFrom." }}
{{- end }}
{{- if regexMatch "^[^/]*//[^/]*:.*@|[?&]password=" (($config.database).url | default "" | toString) }}
  {{- fail "A password in config.database.url would be readable in a ConfigMap. Use database.existingSecret." }}
{{- end }}
{{- if not (or .Values.auth.existingSecret ($config.auth).tokens ($config.auth).oidc ($config.auth).login ($config.auth).certificates ($config.auth).anonymous .Values.extraEnv .Values.extraEnvFrom) }}
  {{- fail "The server does not start without access rules. Set auth.existingSecret, config.auth.tokens, config.auth.oidc or config.auth.anonymous." }}
{{- end }}

{{- if and .Values.ingress.enabled (not .Values.ingress.hosts) }}
  {{- fail "An Ingress needs a name in ingress.hosts." }}
{{- end }}

{{- with .Values.gateway }}
  {{- if and .enabled (not (and .parentRefs (or .hosts .grpcHosts))) }}
    {{- fail "A route needs a Gateway in gateway.parentRefs, and a name in gateway.hosts or gateway.grpcHosts." }}
  {{- end }}
  {{- if and .enabled .grpcHosts (not $.Values.grpc.enabled) }}
    {{- fail "gateway.grpcHosts needs grpc.enabled." }}
  {{- end }}
  {{- range .enabled | ternary .grpcHosts list }}
    {{- if has . $.Values.gateway.hosts }}
      {{- fail (printf "%s is in both gateway.hosts and gateway.grpcHosts. A Gateway may accept only one kind of route for a name, so give gRPC its own." .) }}
    {{- end }}
  {{- end }}
{{- end }}

{{- /* YAML takes these for line breaks and nindent does not, so they could end a value early. */}}
{{- if toJson .Values | replace `\\` "" | regexMatch `\\u202[89]|\x{85}` }}
  {{- fail "A value holds a Unicode line separator (U+0085, U+2028 or U+2029). Remove it." }}
{{- end }}
