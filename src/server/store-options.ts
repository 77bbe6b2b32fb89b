/** From the settings to what a store takes, in the primary and in the further workers alike. */
import { RECENT_HITS_SHARE } from '../cache/recent-hits.js'
import { type Config, cachePolicyOf } from '../config/schema.js'
import type { BucketOptions } from '../store/bucket/bucket-reader.js'
import type { Metrics } from '../telemetry/metrics.js'

export function hotBytesOf({ storage }: Config): number {
  return Math.floor(storage.hot_cache_size * (1 - RECENT_HITS_SHARE))
}

export function bucketOptionsOf(config: Config, metrics: Metrics): BucketOptions {
  const { s3 } = config.storage
  const requests = metrics.counter('s3_requests_total', 'Requests to S3', 'operation', 'outcome')
  const options = {
    bucket: s3.bucket ?? '',
    prefix: s3.prefix,
    endpoint: s3.endpoint,
    region: s3.region,
    forcePathStyle: s3.force_path_style,
    timeoutMs: s3.timeout,
    encryption: {
      ServerSideEncryption: s3.kms_key_id ? ('aws:kms' as const) : s3.server_side_encryption,
      SSEKMSKeyId: s3.kms_key_id,
    },
    allowsVersioning: s3.allow_versioning,
    onRequest: (operation: string, outcome: string) => requests.inc({ operation, outcome }),
  }
  return {
    policy: cachePolicyOf(config),
    maxBlobBytes: config.storage.max_blob_size,
    timeoutMs: s3.timeout,
    // The SDK takes a while to load, so only this backend pays for it.
    async connect() {
      const { S3Driver } = await import('../store/bucket/s3/s3-driver.js')
      return new S3Driver(options)
    },
  }
}
