# Three replicas on Google Cloud Storage, for GKE with Workload Identity Federation.
#
# Make a bucket without soft delete, and give the service account one role on that bucket alone:
#
#   gcloud storage buckets create gs://build-cache --location REGION \
#     --uniform-bucket-level-access --soft-delete-duration 0
#   gcloud storage buckets add-iam-policy-binding gs://build-cache --role roles/storage.objectUser \
#     --member principal://iam.googleapis.com/projects/PROJECT_NUMBER/locations/global/workloadIdentityPools/PROJECT_ID.svc.id.goog/subject/ns/NAMESPACE/sa/aria-cache

replicaCount: 3

config:
  storage:
    backend: gcs
    gcs:
      bucket: build-cache
      max_size: 2TiB

serviceAccount:
  name: aria-cache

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
