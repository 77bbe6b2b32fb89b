/** The tables of [storage] for the services that have buckets. */
import { flag, oneOf, size, table, text, timer, url } from './fields.js'
import { prefix } from './names.js'
import { unquoted } from './token-text.js'

export const BUCKET_BACKENDS = ['s3', 'azure', 'gcs'] as const
export type BucketBackend = (typeof BUCKET_BACKENDS)[number]

export function isBucket(backend: string): backend is BucketBackend {
  return BUCKET_BACKENDS.some((name) => name === backend)
}

/** The settings that a backend cannot do without. */
export const NEEDED = { s3: ['bucket'], azure: ['account', 'container'], gcs: ['bucket'] } as const

const common = {
  prefix: prefix.prefault(''),
  endpoint: url.optional(),
  max_size: size(2 ** 20).prefault('500GiB'),
  timeout: timer(100).prefault('10s'),
  allow_versioning: flag.prefault(false),
}

function bucketName(scheme: string) {
  const advice = `must be the name alone, without ${scheme}:// or a path. Put a path in prefix`
  return text.regex(/^[\w.-]+$/, advice).optional()
}

/** Errors name the endpoint, so it may hold no secret. */
const plainEndpoint = url
  .refine((given) => !/[?#@]/.test(given), 'must have no query, user or password')
  .optional()

export const s3 = table({
  bucket: bucketName('s3'),
  ...common,
  region: text.optional(),
  force_path_style: flag.prefault(false),
  server_side_encryption: oneOf(['aws:kms', 'AES256']).optional(),
  kms_key_id: text.optional(),
}).refine((given) => !given.kms_key_id || given.server_side_encryption !== 'AES256', {
  path: ['kms_key_id'],
  error: 'goes with server_side_encryption = "aws:kms", and "AES256" takes no key',
})

export const azure = table({
  account: text
    .regex(/^[a-z\d]{3,24}$/, 'must be the name alone: 3 to 24 lower-case letters and digits')
    .optional(),
  container: text
    .regex(
      /^[a-z\d][a-z\d-]{1,61}[a-z\d]$/,
      'must be the name alone: 3 to 63 lower-case letters, digits and hyphens. Put a path in prefix',
    )
    .optional(),
  ...common,
  // Azure would store the objects under another name than it lists.
  prefix: prefix
    .refine(
      (given) => !/\\|\.(\/|$)/.test(given),
      'must have no backslash, and no part that ends with a dot',
    )
    .prefault(''),
  endpoint: plainEndpoint,
  account_key: text
    .overwrite(unquoted)
    .regex(/^[A-Za-z\d+/]+={0,2}$/, 'must be the key alone, in base64, and not a connection string')
    .optional(),
}).refine(({ endpoint, account_key }) => account_key || !endpoint?.startsWith('http:'), {
  path: ['endpoint'],
  error: 'must start with https:// unless account_key is set, since a token would go in the clear',
})

export const gcs = table({ bucket: bucketName('gs'), ...common, endpoint: plainEndpoint })
