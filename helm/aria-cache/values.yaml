image:
  repository: aria-cache
  # The default is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []
nameOverride: ""
fullnameOverride: ""

# More than one needs a bucket: see config.storage.backend, and the files in examples/.
replicaCount: 1

# The Deployment's, in bucket mode. By default a new pod is ready before an old one stops. A single
# replica with config.storage.s3.endpoint gets Recreate, since its store may take only one.
strategy: {}

# The server's config.toml. It takes every key of config.example.toml, except those that the chart
# sets: server.listen, server.drain_delay, server.shutdown_timeout, grpc.listen and storage.dir.
# storage.max_size is 90% of the volume unless you set it.
config:
  # server:
  #   public_url: https://cache.example.com
  # builds:
  #   retention: 30d
  storage:
    # "disk", or for bucket mode "s3", "azure" or "gcs".
    backend: disk
    # s3:
    #   bucket: build-cache
    #   region: eu-west-1
    #   max_size: 500GiB

auth:
  # A Secret with ARIA_CACHE_RW_TOKENS, ARIA_CACHE_RO_TOKENS or ARIA_CACHE_ADMIN_TOKENS. Those are
  # mounted as files, and a change needs no restart. Its other keys become variables.
  # Set it to "" if config.auth has all that you need.
  existingSecret: aria-cache-tokens

# PostgreSQL, for the records of builds. Without it, disk mode keeps them in SQLite on its volume,
# and bucket mode records none.
database:
  # A Secret, and its key that has the postgres:// URL.
  existingSecret: ""
  key: url

# The volume in disk mode.
persistence:
  # With existingClaim, the size of that claim.
  size: 50Gi
  storageClass: ""
  existingClaim: ""

# Each replica's read cache in bucket mode, an emptyDir.
localCache:
  size: 10Gi

drain:
  # How long a stopping pod keeps serving, while proxies and load balancers drop its endpoint.
  delaySeconds: 15
  # How long open transfers get after that.
  timeoutSeconds: 30

serviceAccount:
  create: true
  name: ""
  # Such as eks.amazonaws.com/role-arn, for access to the bucket.
  annotations: {}

service:
  type: ClusterIP
  port: 8080
  annotations: {}

# The Remote Execution API over gRPC, as a second port of the Service. gateway.grpcHosts exposes it.
grpc:
  enabled: false
  port: 9092

# Routes of the Gateway API. The Gateway's listener has the certificate.
gateway:
  enabled: false
  # Such as [{name: public, namespace: gateways, sectionName: https}].
  parentRefs: []
  # For an HTTPRoute.
  hosts: []
  # For a GRPCRoute, which needs names of its own.
  grpcHosts: []
  # "0s" lifts the Gateway's limit on a transfer's time. "" suits one that has no such setting.
  requestTimeout: 0s
  annotations: {}

ingress:
  enabled: false
  # Without a class, only a default controller takes the Ingress.
  className: ""
  hosts: []
  # Entries of the Ingress's spec.tls. Without one, tokens travel in the clear.
  tls: []
  # These make ingress-nginx stream bodies of any size. Other controllers ignore them.
  annotations:
    nginx.ingress.kubernetes.io/proxy-body-size: "0"
    nginx.ingress.kubernetes.io/proxy-request-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-buffering: "off"
    nginx.ingress.kubernetes.io/proxy-read-timeout: "600"
    nginx.ingress.kubernetes.io/proxy-send-timeout: "600"

# Bucket mode only.
autoscaling:
  enabled: false
  minReplicas: 2
  maxReplicas: 10
  targetCPUUtilizationPercentage: 70

# Bucket mode only.
podDisruptionBudget:
  enabled: false
  maxUnavailable: 1

serviceMonitor:
  enabled: false
  labels: {}
  # Fields of the scraped endpoint, such as interval, authorization and tlsConfig.
  endpoint: {}

prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's dashboard sidecar.
grafanaDashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"

# The limits also bound the number of workers: 1Gi has room for three, and each 256Mi more for another.
resources:
  requests:
    cpu: 500m
    memory: 768Mi
  limits:
    memory: 1Gi

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 1000
  runAsGroup: 1000
  fsGroup: 1000
  # Otherwise each start walks the whole volume.
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile:
    type: RuntimeDefault

securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

extraEnv: []
extraEnvFrom: []
extraVolumes: []
extraVolumeMounts: []
podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []
