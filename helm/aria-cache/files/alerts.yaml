# Prometheus reads this as it is. The chart narrows each job selector to its own release.
groups:
  - name: aria-cache
    rules:
      - alert: AriaCacheDown
        expr: |
          absent(up{job="aria-cache"}) or max by (namespace, job) (up{job="aria-cache"}) == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: No replica of the build cache answers.
          description: Builds run without it. A server that cannot start logs the reason.

      - alert: AriaCacheS3Unreachable
        expr: |
          aria_cache_s3_up{job="aria-cache"} == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: A replica cannot reach the bucket.
          description: "{{ $labels.instance }} refuses writes, and serves only what it holds locally."

      - alert: AriaCacheAzureUnreachable
        expr: |
          aria_cache_azure_up{job="aria-cache"} == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: A replica cannot reach the container.
          description: "{{ $labels.instance }} refuses writes, and serves only what it holds locally."

      - alert: AriaCacheGcsUnreachable
        expr: |
          aria_cache_gcs_up{job="aria-cache"} == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: A replica cannot reach the bucket.
          description: "{{ $labels.instance }} refuses writes, and serves only what it holds locally."

      - alert: AriaCacheRequestsFailing
        expr: |
          sum by (namespace, job) (rate(aria_cache_requests_total{job="aria-cache", code=~"5..|UNAVAILABLE|INTERNAL|RESOURCE_EXHAUSTED|DATA_LOSS"}[5m]))
            / sum by (namespace, job) (rate(aria_cache_requests_total{job="aria-cache"}[5m])) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Over 5% of cache requests fail.
          description: 503 is overload or a backend that is down, and 507 a lack of room. Some clients are told of a miss instead.

      - alert: AriaCacheLosingUploads
        expr: |
          sum without (cause) (increase(aria_cache_failures_total{job="aria-cache", cause=~"no-room|too-large"}[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: Uploads were refused for their size, or for lack of room.
          description: Their builds go on, and may not say so. The log of {{ $labels.instance }} names the limit.

      - alert: AriaCacheInternalErrors
        expr: |
          increase(aria_cache_failures_total{job="aria-cache", cause="internal"}[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: Requests failed with an unexpected error.
          description: The log of {{ $labels.instance }} has the stack.

      - alert: AriaCacheOverLimit
        expr: |
          max by (namespace, job) (aria_cache_stored_bytes{job="aria-cache"})
            > max by (namespace, job) (aria_cache_max_bytes{job="aria-cache"})
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: The cache stays above its size limit.
          description: Eviction fails, or is slower than the writes. Look for its errors in the logs.

      - alert: AriaCacheTooSmall
        expr: |
          histogram_quantile(0.5, sum by (namespace, job, le) (rate(aria_cache_evicted_age_seconds_bucket{job="aria-cache"}[1h]))) < 3 * 3600
            and sum by (namespace, job) (rate(aria_cache_evictions_total{job="aria-cache", reason="size"}[1h])) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Entries are evicted within three hours of their last use.
          description: By default, Bazel counts on a blob for three hours. Raise the size limit.

      - alert: AriaCacheCorruptEntries
        expr: |
          increase(aria_cache_corrupt_entries_total{job="aria-cache"}[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: Damaged entries were found and removed.
          description: Check the storage behind {{ $labels.instance }}.

      - alert: AriaCacheWorkerRestarting
        expr: |
          increase(aria_cache_worker_restarts_total{job="aria-cache"}[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: The writer thread died and was restarted.
          description: The log of {{ $labels.instance }} has the cause.

      - alert: AriaCacheServingWorkerRestarting
        expr: |
          increase(aria_cache_serving_worker_restarts_total{job="aria-cache"}[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: A worker that serves requests died and was replaced.
          description: The log of {{ $labels.instance }} has the cause. It may have run out of memory.

      - alert: AriaCacheReloadFailing
        expr: |
          aria_cache_reload_failing{job="aria-cache"} == 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Changed tokens, certificates or settings cannot be loaded.
          description: "{{ $labels.instance }} goes on with the old ones. Its log has the cause."

      - alert: AriaCacheShortOfDescriptors
        expr: |
          sum without (reason) (increase(aria_cache_connections_shed_total{job="aria-cache"}[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: Connections were closed or refused for lack of file descriptors.
          description: Raise the limit on open files of {{ $labels.instance }}.

      - alert: AriaCacheUpstreamNotInUse
        expr: |
          aria_cache_upstream_up{job="aria-cache"} == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The upstream is not asked, so what is not here is a miss.
          description: The log and the dashboard of {{ $labels.instance }} have the cause.

      - alert: AriaCacheUpstreamMissesWrites
        expr: |
          sum without (reason) (increase(aria_cache_upstream_dropped_total{job="aria-cache", reason!~"unsupported|purged|conflict"}[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: Writes were acknowledged, and will not reach the upstream.
          description: The log and the dashboard of {{ $labels.instance }} have the cause.

      - alert: AriaCacheDatabaseDown
        expr: |
          aria_cache_database_up{job="aria-cache"} == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: The database fails, so builds are not recorded and nobody can sign in.
          description: The cache itself works. The log of {{ $labels.instance }} has the cause.

      - alert: AriaCacheDroppingBuildReports
        expr: |
          sum without (what, reason) (increase(aria_cache_build_reports_dropped_total{job="aria-cache", reason=~"full|failed"}[1h])) > 0
        labels:
          severity: warning
        annotations:
          summary: Some builds were not recorded, or only in part.
          description: The database of {{ $labels.instance }} has failed, or was slower than the builds.
