import fs from 'node:fs'
import { eventually, tempDir } from './data.js'
import { send } from './http.js'
import { bucketVariables, serveBuckets } from './intercepting.js'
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

const bucketOf = (url) => url.pathname.split('/')[1]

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

const KINDS = {
  GetObject: 'get',
  PutObject: 'put',
  UploadPart: 'part',
  CompleteMultipartUpload: 'join',
  CopyObject: 'touch',
  DeleteObject: 'delete',
  DeleteObjects: 'delete',
  ListObjectsV2: 'list',
}

const CODES = { 403: 'AccessDenied', 404: 'NoSuchKey', 503: 'SlowDown' }

function describe({ method, url, headers }) {
  const operation = operationOf(method, url, headers)
  return {
    operation,
    kind: KINDS[operation],
    bucket: bucketOf(url),
    name: decodeURIComponent(url.pathname.split('/').slice(2).join('/')),
    ifAbsent: headers['if-none-match'] !== undefined,
    ifVersion: headers['if-match'],
  }
}

/**
 * The s3rver emulator behind a proxy that adds what it lacks of S3: atomic and conditional writes,
 * a new LastModified after a copy, and listing and aborting of multipart uploads.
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

  let queue = Promise.resolve()
  const s3 = await serveBuckets(t, describe, (request) => {
    queue = queue.then(() => forward(request)).catch(() => s3Error(500, 'InternalError'))
    return queue
  })
  t.teardown(async () => {
    emulator.child.kill('SIGKILL')
    await emulator.exited
  })

  let buckets = 0
  Object.assign(s3, {
    backend: 's3',
    env: ENV,
    uploads,
    error: (status) => s3Error(status, CODES[status] ?? 'InternalError'),
    async newBucket() {
      const bucket = `cache-${buckets++}`
      await send(inner, 'PUT', `/${bucket}`)
      return { bucket, endpoint: s3.url, region: 'us-east-1', force_path_style: true }
    },
    /** The file in which the emulator keeps an object. */
    fileOf: (bucket, name) => fileOf(`/${bucket}/${name}`),
    shortenPage: ({ url }, objects) => url.searchParams.set('max-keys', objects),
    setTime: ({ bucket }, name, ms) => fs.utimesSync(s3.fileOf(bucket, name), ms / 1000, ms / 1000),
  })
  s3.settings = await s3.newBucket()
  return s3
}

/** The variables that put a server process on a bucket. */
export const s3Variables = (settings) => bucketVariables('s3', settings)
