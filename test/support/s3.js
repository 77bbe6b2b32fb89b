import { once } from 'node:events'
import fs from 'node:fs'
import http from 'node:http'
import { collect, eventually, tempDir } from './data.js'
import { send } from './http.js'
import { launch, ROOT } from './servers.js'

const ENV = {
  AWS_ACCESS_KEY_ID: 'S3RVER',
  AWS_SECRET_ACCESS_KEY: 'S3RVER',
  AWS_EC2_METADATA_DISABLED: 'true',
}

const EMULATOR = `
const [directory] = process.argv.slice(1)
new (require('@20minutes/s3rver'))({ directory, address: '127.0.0.1', port: 0, silent: true })
  .run()
  .then(({ port }) => console.log(port))`

export function s3Error(status, code, message = code) {
  return { status, body: `<Error><Code>${code}</Code><Message>${message}</Message></Error>` }
}

const ON_AN_UPLOAD = {
  GET: 'ListParts',
  PUT: 'UploadPart',
  POST: 'CompleteMultipartUpload',
  DELETE: 'AbortMultipartUpload',
}

export const bucketOf = (url) => url.pathname.split('/')[1]

function operationOf(method, url, headers) {
  const has = (name) => url.searchParams.has(name)
  if (has('uploads')) return method === 'GET' ? 'ListMultipartUploads' : 'CreateMultipartUpload'
  if (has('uploadId')) return ON_AN_UPLOAD[method]
  if (has('versioning')) return 'GetBucketVersioning'
  if (has('delete')) return 'DeleteObjects'
  if (has('list-type')) return 'ListObjectsV2'
  if (headers['x-amz-copy-source']) return 'CopyObject'
  return { GET: 'GetObject', PUT: 'PutObject', DELETE: 'DeleteObject' }[method]
}

/**
 * The s3rver emulator behind a proxy that adds what it lacks of S3: atomic and conditional writes,
 * a new LastModified after a copy, and listing and aborting of multipart uploads.
 *
 * `requests` lists what arrived. `intercept(request)`, if set, may delay a request or answer it,
 * and `request.pass()` gets it the emulator's answer.
 */
export async function startS3(t) {
  Object.assign(process.env, ENV)
  const dir = tempDir()
  // Its continuation tokens use DES.
  const emulator = launch(process.execPath, ['--openssl-legacy-provider', '-e', EMULATOR, dir], {
    cwd: ROOT,
  })
  const inner = `http://127.0.0.1:${Number(await eventually('s3rver listens', () => emulator.stdout))}`
  const uploads = new Map()
  const s3 = { env: ENV, requests: [], uploads, intercept: undefined }
  const fileOf = (path) => `${dir}${decodeURIComponent(path)}._S3rver_object`

  async function forward({ operation, method, url, headers, body }) {
    const path = url.pathname
    const etagFile = `${fileOf(path)}.md5`
    const etag = fs.existsSync(etagFile) ? fs.readFileSync(etagFile, 'utf8') : undefined
    if (headers['if-none-match'] && etag) return s3Error(412, 'PreconditionFailed')
    if (headers['if-match'] && headers['if-match'] !== etag) {
      return etag ? s3Error(412, 'PreconditionFailed') : s3Error(404, 'NoSuchKey')
    }
    if (operation === 'ListMultipartUploads') {
      const rows = [...uploads]
        .filter(([, { key }]) => key.startsWith(url.searchParams.get('prefix') ?? ''))
        .filter(([, { bucket = bucketOf(url) }]) => bucket === bucketOf(url))
        .map(
          ([id, { key, started }]) =>
            `<Upload><Key>${key}</Key><UploadId>${id}</UploadId><Initiated>${started.toISOString()}</Initiated></Upload>`,
        )
      return {
        status: 200,
        body: `<ListMultipartUploadsResult>${rows.join('')}</ListMultipartUploadsResult>`,
      }
    }
    if (operation === 'GetBucketVersioning') {
      return { status: 200, body: '<VersioningConfiguration/>' }
    }
    if (/^(Abort|Complete)/.test(operation)) uploads.delete(url.searchParams.get('uploadId'))
    if (operation === 'AbortMultipartUpload') return { status: 204 }
    if (operation === 'CopyObject' && etag) fs.utimesSync(fileOf(path), new Date(), new Date())
    const { authorization: _signed, ...unsigned } = headers
    const response = await send(inner, method, path + url.search, { headers: unsigned, body })
    if (operation === 'CreateMultipartUpload') {
      const key = path.split('/').slice(2).join('/')
      uploads.set(/<UploadId>(.*?)</.exec(response.text)[1], {
        bucket: bucketOf(url),
        key,
        started: new Date(),
      })
    }
    return response
  }

  const intercepts = new Map()
  /** In place of `intercept`, for one bucket. */
  s3.interceptFor = ({ bucket }, handler) => intercepts.set(bucket, handler)

  let queue = Promise.resolve()
  const proxy = http.createServer(async (incoming, outgoing) => {
    const { method, headers } = incoming
    const url = new URL(incoming.url, inner)
    const body = await collect(incoming).catch(() => undefined)
    if (!body) return
    const request = { operation: operationOf(method, url, headers), method, url, headers, body }
    s3.requests.push({ operation: request.operation, path: url.pathname })
    request.pass = () => {
      queue = queue.then(() => forward(request)).catch(() => s3Error(500, 'InternalError'))
      return queue
    }
    const intercept = intercepts.get(bucketOf(url)) ?? s3.intercept
    const response = (await intercept?.(request, outgoing)) || (await request.pass())
    outgoing.writeHead(response.status, response.headers).end(response.body)
  })
  proxy.keepAliveTimeout = 120_000
  await once(proxy.listen(0, '127.0.0.1'), 'listening')
  t.teardown(async () => {
    emulator.child.kill('SIGKILL')
    proxy.close().closeAllConnections()
    await emulator.exited
  })

  let buckets = 0
  /** Creates a bucket, and resolves to the [storage.s3] settings for it. */
  s3.newBucket = async () => {
    const bucket = `cache-${buckets++}`
    await send(inner, 'PUT', `/${bucket}`)
    const endpoint = `http://127.0.0.1:${proxy.address().port}`
    return { bucket, endpoint, region: 'us-east-1', force_path_style: true }
  }
  /** The file in which the emulator keeps an object. */
  s3.fileOf = (bucket, name) => fileOf(`/${bucket}/${name}`)
  s3.settings = await s3.newBucket()
  return s3
}

/** The variables that put a server process on a bucket. */
export function s3Variables(settings) {
  const pairs = Object.entries(settings).map(([key, value]) => [
    `ARIA_CACHE_STORAGE_S3_${key.toUpperCase()}`,
    String(value),
  ])
  return { ARIA_CACHE_STORAGE_BACKEND: 's3', ...Object.fromEntries(pairs) }
}
