# Three replicas on S3, for Amazon EKS.
#
# Make an IAM policy of the JSON in docs/s3.md, and a role with it that the service account may assume:
#
#   eksctl create iamserviceaccount --cluster CLUSTER --namespace NAMESPACE --name aria-cache \
#     --role-only --role-name aria-cache --attach-policy-arn POLICY_ARN --approve

replicaCount: 3

config:
  storage:
    backend: s3
    s3:
      bucket: build-cache
      region: eu-west-1
      max_size: 2TiB

serviceAccount:
  name: aria-cache
  annotations:
    eks.amazonaws.com/role-arn: arn:aws:iam::111122223333:role/aria-cache

database:
  # A Secret with the URL of PostgreSQL, for the records of builds. Without it, none are kept.
  existingSecret: aria-cache-database

podDisruptionBudget:
  enabled: true

topologySpreadConstraints:
  - maxSkew: 1
    topologyKey: topology.kubernetes.io/zone
    whenUnsatisfiable: ScheduleAnyway
    labelSelector:
      matchLabels:
        app.kubernetes.io/name: aria-cache
