/** Every setting, with its default and its checks. Variables and types derive from this. */
import path from 'node:path'
import type { z } from 'zod'
import { DIGEST_FUNCTIONS } from '../content/digest.js'
import { COMPRESSIONS } from '../content/zstd/engine.js'
import { auth } from './auth-schema.js'
import {
  address,
  duration,
  flag,
  fraction,
  listOf,
  oneOf,
  size,
  table,
  tables,
  text,
  timer,
  url,
} from './fields.js'
import { homeDir } from './home.js'
import { namespacePattern, prefix } from './names.js'
import { server } from './server-schema.js'

const GIB = 2 ** 30

function userCacheDir(): string {
  if (process.platform === 'darwin') return path.join(homeDir(), 'Library/Caches/aria-cache')
  return path.join(process.env.XDG_CACHE_HOME || path.join(homeDir(), '.cache'), 'aria-cache')
}

const s3 = table({
  bucket: text()
    .regex(/^[\w.-]+$/, 'must be the name alone, without s3:// or a path. Put a path in prefix')
    .optional(),
  prefix: prefix().prefault(''),
  endpoint: url().optional(),
  region: text().optional(),
  force_path_style: flag().prefault(false),
  max_size: size(2 ** 20).prefault('500GiB'),
  timeout: timer(100).prefault('10s'),
})

const storage = table({
  backend: oneOf(['disk', 's3', 'memory']).prefault('disk'),
  dir: text().prefault(userCacheDir),
  max_size: size(2 ** 20).optional(),
  max_blob_size: size(1).prefault('16GiB'),
  hot_cache_size: size()
    .refine((bytes) => bytes <= 2 * GIB, 'must be at most 2GiB')
    .prefault('128MiB'),
  compression: oneOf(COMPRESSIONS).prefault('fast'),
  digests: listOf(oneOf(DIGEST_FUNCTIONS)).prefault(DIGEST_FUNCTIONS),
  ac_conflict: oneOf(['keep-first', 'reject', 'overwrite']).prefault('keep-first'),
  s3: s3.prefault({}),
}).refine(({ backend, s3 }) => backend !== 's3' || s3.bucket !== undefined, {
  path: ['s3', 'bucket'],
  error: 'is missing, and the s3 backend needs it',
})

const eviction = table({
  high_watermark: fraction().prefault(0.95),
  low_watermark: fraction().prefault(0.85),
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

const fallback = namespacePattern().refine(
  (name) => !name.includes('*'),
  'must name one namespace, without *',
)
const namespace = table({ match: namespacePattern(), fallback: listOf(fallback) })

const log = table({
  level: oneOf(['debug', 'info', 'warn', 'error', 'silent']).prefault('info'),
  format: oneOf(['auto', 'json', 'pretty']).prefault('auto'),
})

export const configSchema = table({
  server: server.prefault({}),
  grpc: table({ listen: address().optional() }).prefault({}),
  storage: storage.prefault({}),
  eviction: eviction.prefault({}),
  auth: auth.prefault({}),
  namespaces: tables(namespace).prefault([]),
  log: log.prefault({}),
}).refine(({ auth, server }) => auth.certificates.length === 0 || server.tls?.client_ca_file, {
  path: ['auth', 'certificates'],
  error: 'needs server.tls.client_ca_file, by which certificates are verified',
})

/** Settings as they are written: the keys and values of the TOML file. */
export type Settings = z.input<typeof configSchema>
/** Settings once checked. Sizes are in bytes, and durations in milliseconds. */
export type Config = z.output<typeof configSchema>

export function evictionPolicyOf({ storage, eviction }: Config) {
  return {
    maxBytes: storage.max_size ?? (storage.backend === 'memory' ? GIB : 50 * GIB),
    highWatermark: eviction.high_watermark,
    lowWatermark: eviction.low_watermark,
    intervalMs: eviction.interval,
    ttlMs: eviction.ttl,
  }
}
