/** From the settings to what a store takes, in the primary and in the further workers alike. */
import { RECENT_HITS_SHARE } from '../cache/recent-hits.js'
import { type BucketBackend, isBucket } from '../config/bucket-schema.js'
import { type Config, cachePolicyOf } from '../config/schema.js'
import type { BucketOptions } from '../store/bucket/bucket-reader.js'
import type { DriverOptions } from '../store/bucket/driver/connection.js'
import type { ObjectStore } from '../store/bucket/object-store.js'
import type { Metrics } from '../telemetry/metrics.js'

type Load = (storage: Config['storage'], common: DriverOptions) => Promise<ObjectStore>

/** An SDK takes a while to load, so only its own backend pays for it. */
const DRIVERS: Record<BucketBackend, Load> = {
  async s3({ s3 }, common) {
    const { S3Driver } = await import('../store/bucket/s3/s3-driver.js')
    return new S3Driver({
      ...common,
      bucket: s3.bucket ?? '',
      region: s3.region,
      forcePathStyle: s3.force_path_style,
      encryption: {
        ServerSideEncryption: s3.kms_key_id ? 'aws:kms' : s3.server_side_encryption,
        SSEKMSKeyId: s3.kms_key_id,
      },
    })
  },
  async azure({ azure: { account = '', container = '', account_key: accountKey } }, common) {
    const { AzureDriver } = await import('../store/bucket/azure/azure-driver.js')
    return AzureDriver.create({ ...common, account, container, accountKey })
  },
  async gcs({ gcs: { bucket = '' } }, common) {
    const { GcsDriver } = await import('../store/bucket/gcs/gcs-driver.js')
    return new GcsDriver({ ...common, bucket })
  },
}

export function hotBytesOf({ storage }: Config): number {
  return Math.floor(storage.hot_cache_size * (1 - RECENT_HITS_SHARE))
}

export function bucketOptionsOf(config: Config, metrics: Metrics): BucketOptions {
  const { storage } = config
  const { backend } = storage
  if (!isBucket(backend)) throw new TypeError(`the ${backend} backend has no bucket`)
  const { prefix, endpoint, timeout: timeoutMs, allow_versioning } = storage[backend]
  const name = `${backend}_requests_total`
  const requests = metrics.counter(name, 'Requests to the bucket', 'operation', 'outcome')
  const common: DriverOptions = {
    prefix,
    endpoint,
    timeoutMs,
    allowsVersioning: allow_versioning,
    onRequest: (operation, outcome) => requests.inc({ operation, outcome }),
  }
  return {
    policy: cachePolicyOf(config),
    maxBlobBytes: storage.max_blob_size,
    timeoutMs,
    connect: () => DRIVERS[backend](storage, common),
  }
}
