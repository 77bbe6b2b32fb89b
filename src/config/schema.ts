/** Every setting, with its default and its checks. Variables and types derive from this. */

import path from 'node:path'
import type { z } from 'zod'
import type { CacheSettings } from '../cache/cache.js'
import { DIGEST_FUNCTIONS } from '../content/digest.js'
import { COMPRESSIONS } from '../content/zstd/engine.js'
import type { EvictionPolicy } from '../store/eviction/policy.js'
import { auth } from './auth-schema.js'
import { azure, BUCKET_BACKENDS, gcs, isBucket, NEEDED, s3 } from './bucket-schema.js'
import { builds, database, hasPostgres } from './database-schema.js'
import {
  address,
  duration,
  fraction,
  grpcUrl,
  listOf,
  oneOf,
  size,
  sizeOrShare,
  table,
  text,
  timer,
  unixAddress,
  urlPattern,
} from './fields.js'
import { homeDir } from './home.js'
import { oneNamespace } from './names.js'
import { bytesOf, limitsOf, namespaces } from './namespace-schema.js'
import { server } from './server-schema.js'
import { upstream } from './upstream-schema.js'

const GIB = 2 ** 30

function userCacheDir(): string {
  if (process.platform === 'darwin') return path.join(homeDir(), 'Library/Caches/aria-cache')
  return path.join(process.env.XDG_CACHE_HOME || path.join(homeDir(), '.cache'), 'aria-cache')
}

const storage = table({
  backend: oneOf(['disk', ...BUCKET_BACKENDS, 'memory']).prefault('disk'),
  dir: text.prefault(userCacheDir),
  max_size: size(2 ** 20).optional(),
  max_blob_size: size(1).prefault('16GiB'),
  hot_cache_size: size()
    .refine((bytes) => bytes <= 2 * GIB, 'must be at most 2GiB')
    .prefault('128MiB'),
  compression: oneOf(COMPRESSIONS).prefault('fast'),
  digests: listOf(oneOf(DIGEST_FUNCTIONS)).prefault(DIGEST_FUNCTIONS),
  ac_conflict: oneOf(['keep-first', 'reject', 'overwrite']).prefault('keep-first'),
  s3: s3.prefault({}),
  azure: azure.prefault({}),
  gcs: gcs.prefault({}),
}).superRefine((given, context) => {
  const { backend } = given
  if (!isBucket(backend)) return
  const settings: Record<string, unknown> = given[backend]
  for (const key of NEEDED[backend].filter((key) => settings[key] === undefined)) {
    const message = `is missing, and the ${backend} backend needs it`
    context.addIssue({ code: 'custom', path: [backend, key], message })
  }
})

const eviction = table({
  high_watermark: fraction.prefault(0.95),
  low_watermark: fraction.prefault(0.85),
  interval: timer(10).prefault('5m'),
  ttl: duration(100).optional(),
}).superRefine(({ high_watermark: high, low_watermark: low }, context) => {
  if (low < high) return
  context.addIssue({
    code: 'custom',
    path: ['low_watermark'],
    message: `${low} is not below eviction.high_watermark (${high}). Lower it, or raise the other`,
  })
})

const xcode = table({
  listen: unixAddress.optional(),
  namespace: oneNamespace.prefault(''),
})

const assets = table({
  allow: listOf(urlPattern, 0).prefault([]),
  reader_share: sizeOrShare(64 * 1024).prefault('10%'),
})

const log = table({
  level: oneOf(['debug', 'info', 'warn', 'error', 'silent']).prefault('info'),
  format: oneOf(['auto', 'json', 'pretty']).prefault('auto'),
})

export const configSchema = table({
  server: server.prefault({}),
  grpc: table({ listen: address.optional(), public_url: grpcUrl.optional() }).prefault({}),
  storage: storage.prefault({}),
  eviction: eviction.prefault({}),
  auth: auth.prefault({}),
  namespaces: namespaces.prefault([]),
  upstream: upstream.prefault({}),
  database: database.prefault({}),
  builds: builds.prefault({}),
  xcode: xcode.prefault({}),
  assets: assets.prefault({}),
  log: log.prefault({}),
})
  .refine(({ auth, server }) => auth.certificates.length === 0 || server.tls?.client_ca_file, {
    path: ['auth', 'certificates'],
    error: 'needs server.tls.client_ca_file, by which certificates are verified',
  })
  .refine(({ auth, server }) => !auth.login || server.public_url, {
    path: ['auth', 'login'],
    error: 'needs server.public_url, to which the provider sends people back',
  })
  .refine(
    ({ auth, storage, database }) =>
      !auth.login || !isBucket(storage.backend) || hasPostgres(database),
    {
      path: ['auth', 'login'],
      error:
        'needs database.url with a bucket, since its replicas must share tokens and revocations',
    },
  )
  .refine(
    ({ auth, storage, database }) =>
      !auth.login || hasPostgres(database) || localBytesOf(storage) >= 2 * 2 ** 20,
    {
      path: ['auth', 'login'],
      error: 'needs a storage.max_size of at least 2MiB, since its database takes room there',
      when: ({ issues }) => issues.length === 0,
    },
  )
  .refine(({ xcode, storage }) => !xcode.listen || storage.digests.includes('blake3'), {
    path: ['xcode', 'listen'],
    error: 'needs "blake3" in storage.digests',
  })
  .refine(
    ({ storage, assets }) => (readerShareOf(assets, storage) ?? 0) <= cacheBytesOf(storage) / 2,
    {
      path: ['assets', 'reader_share'],
      error: 'must be at most half of the cache',
      when: ({ issues }) => issues.length === 0,
    },
  )

/** Settings as they are written: the keys and values of the TOML file. */
export type Settings = z.input<typeof configSchema>
/** Settings once checked. Sizes are in bytes, and durations in milliseconds. */
export type Config = z.output<typeof configSchema>

type Storage = z.output<typeof storage>

function localBytesOf({ max_size, backend }: Storage): number {
  return max_size ?? (backend === 'memory' ? GIB : 50 * GIB)
}

function cacheBytesOf(given: Storage): number {
  return isBucket(given.backend) ? given[given.backend].max_size : localBytesOf(given)
}

/** A server that downloads nothing sets nothing aside. */
function readerShareOf(
  { allow, reader_share }: z.output<typeof assets>,
  given: Storage,
): number | undefined {
  return allow.length === 0 ? undefined : bytesOf(reader_share, cacheBytesOf(given))
}

/** The policy of the store in `storage.dir` or in memory. With a bucket, that is the read cache. */
export function evictionPolicyOf({ storage, eviction }: Config) {
  return {
    maxBytes: localBytesOf(storage),
    highWatermark: eviction.high_watermark,
    lowWatermark: eviction.low_watermark,
    intervalMs: eviction.interval,
    ttlMs: eviction.ttl,
  }
}

/** The policy of the cache as a whole, with the limits of the namespaces. */
export function cachePolicyOf(config: Config): EvictionPolicy {
  const maxBytes = cacheBytesOf(config.storage)
  return {
    ...evictionPolicyOf(config),
    maxBytes,
    rules: limitsOf(config.namespaces, maxBytes),
    readerShareBytes: readerShareOf(config.assets, config.storage),
  }
}

export function cacheSettingsOf(config: Config): CacheSettings {
  const { storage, server } = config
  return {
    policy: cachePolicyOf(config),
    digests: storage.digests,
    conflictPolicy: storage.ac_conflict,
    hotBytes: storage.hot_cache_size,
    maxBlobBytes: storage.max_blob_size,
    maxTransfers: server.max_transfers,
    resumableMs: server.stall_timeout,
  }
}
