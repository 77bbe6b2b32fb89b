apiVersion: v2
name: aria-cache
description: A remote build cache, on one volume or as replicas on S3, Azure Blob Storage or GCS
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.25.0-0"
