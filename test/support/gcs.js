import { GcsBucket, gcsError } from './gcs-bucket.js'
import { serveBuckets } from './intercepting.js'

/** Google's chain then asks no metadata server. Over plain HTTP it is not asked at all. */
const ENV = { METADATA_SERVER_DETECTION: 'none' }

const ROUTES = [
  ['POST', /^\/upload\/storage\/v1\/b\/([^/]+)\/o$/, 'WriteObject', 'put'],
  ['POST', /^\/storage\/v1\/b\/([^/]+)\/o\/([^/]+)\/compose$/, 'ComposeObject', 'join'],
  ['GET', /^\/storage\/v1\/b\/([^/]+)\/o$/, 'ListObjects', 'list'],
  ['GET', /^\/storage\/v1\/b\/([^/]+)\/o\/([^/]+)$/, 'GetObject'],
  ['PATCH', /^\/storage\/v1\/b\/([^/]+)\/o\/([^/]+)$/, 'UpdateObject', 'touch'],
  ['DELETE', /^\/storage\/v1\/b\/([^/]+)\/o\/([^/]+)$/, 'DeleteObject', 'delete'],
]

function describe({ method, url: { pathname, searchParams } }) {
  const [, path, operation, kind] =
    ROUTES.find(([verb, path]) => verb === method && path.test(pathname)) ?? []
  const [, bucket, encoded = ''] = path?.exec(pathname) ?? []
  const name = searchParams.get('name') ?? decodeURIComponent(encoded)
  const generation = searchParams.get('ifGenerationMatch') ?? undefined
  const isPart = ['put', 'join'].includes(kind) && name.includes('aria-v1/parts/')
  return {
    operation,
    kind: isPart ? 'part' : kind,
    ...(searchParams.get('alt') === 'media' && { operation: 'ReadObject', kind: 'get' }),
    bucket,
    name,
    ifAbsent: generation === '0',
    ifVersion: generation === '0' ? undefined : generation,
  }
}

/** A server of our own, since there is no emulator. `buckets` has each GcsBucket by its name. */
export async function startGcs(t, tls) {
  Object.assign(process.env, ENV)
  const buckets = new Map()
  function answer(request) {
    const given =
      buckets.get(request.bucket)?.answer(request) ??
      gcsError(404, 'The specified bucket does not exist.')
    const isPlain = request.kind === 'get' && given.status === 404
    return isPlain ? { status: 404, body: JSON.parse(given.body).error.message } : given
  }
  const gcs = await serveBuckets(t, describe, answer, tls)
  Object.assign(gcs, {
    backend: 'gcs',
    env: ENV,
    buckets,
    error: (status) => gcsError(status),
    async newBucket() {
      const bucket = `cache-${buckets.size}`
      buckets.set(bucket, new GcsBucket(bucket))
      return { bucket, endpoint: gcs.url }
    },
    copyIn: ({ behind }, name, bytes) => behind.put(name, bytes),
    shortenPage: ({ url }, objects) => url.searchParams.set('maxResults', objects),
    setTime: ({ bucket }, name, ms) =>
      Object.assign(buckets.get(bucket).objects.get(name), { createdMs: ms, updatedMs: ms }),
  })
  gcs.settings = await gcs.newBucket()
  return gcs
}
