# Three replicas on Azure Blob Storage, for AKS with its OIDC issuer and workload identity enabled.
#
# Make an identity that the service account may use, with one role on the container alone:
#
#   az identity create --resource-group GROUP --name aria-cache
#   az identity federated-credential create --resource-group GROUP --identity-name aria-cache \
#     --name aks --issuer CLUSTER_ISSUER_URL --subject system:serviceaccount:NAMESPACE:aria-cache
#   az role assignment create --assignee PRINCIPAL_ID --role "Storage Blob Data Contributor" \
#     --scope ACCOUNT_RESOURCE_ID/blobServices/default/containers/build-cache

replicaCount: 3

config:
  storage:
    backend: azure
    azure:
      account: builds
      container: build-cache
      max_size: 2TiB

serviceAccount:
  name: aria-cache
  annotations:
    # The identity's client id.
    azure.workload.identity/client-id: 00000000-0000-0000-0000-000000000000

podLabels:
  azure.workload.identity/use: "true"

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
