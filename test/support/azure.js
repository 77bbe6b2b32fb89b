import {
  generateAccountSASQueryParameters,
  generateBlobSASQueryParameters,
  StorageSharedKeyCredential,
} from '@azure/storage-blob'
import { eventually, tempDir } from './data.js'
import { send } from './http.js'
import { serveBuckets } from './intercepting.js'
import { launch } from './servers.js'
import { TOOLS_DIR } from './tools.js'

const ACCOUNT = 'builds'
const KEY = btoa('a key for tests on loopback')
const CREDENTIAL = new StorageSharedKeyCredential(ACCOUNT, KEY)
/** Of Azure's default chain, only the link that reads variables: it asks no metadata service. */
const ENV = { AZURE_TOKEN_CREDENTIALS: 'EnvironmentCredential' }

const inAMinute = () => new Date(Date.now() + 60_000)

const OPERATIONS = {
  GET: ['GetBlob', 'get'],
  HEAD: ['GetBlobProperties'],
  PUT: ['PutBlob', 'put'],
  DELETE: ['DeleteBlob', 'delete'],
  'GET list': ['ListBlobs', 'list'],
  'PUT block': ['PutBlock', 'part'],
  'PUT blocklist': ['PutBlockList', 'join'],
  'PUT properties': ['SetBlobProperties', 'touch'],
}

const CODES = { 403: 'AuthorizationPermissionMismatch', 404: 'BlobNotFound', 503: 'ServerBusy' }

export function azureError(status, code = CODES[status] ?? 'InternalError') {
  return {
    status,
    headers: { 'content-type': 'application/xml', 'x-ms-error-code': code },
    body: `<Error><Code>${code}</Code><Message>${code}</Message></Error>`,
  }
}

function describe({ method, url, headers }) {
  const [operation, kind] =
    OPERATIONS[`${method} ${url.searchParams.get('comp') ?? ''}`.trim()] ?? []
  const [, , bucket, ...name] = url.pathname.split('/').map(decodeURIComponent)
  const conditions = { ifAbsent: headers['if-none-match'] === '*', ifVersion: headers['if-match'] }
  return { operation, kind, bucket, name: name.join('/'), ...conditions }
}

/** Resolves to its URL. */
async function startAzurite(t, ...flags) {
  const azurite = launch(
    process.execPath,
    [
      `${TOOLS_DIR}/node_modules/azurite/dist/src/blob/main.js`,
      ...['--blobHost', '127.0.0.1', '--blobPort', '0', '--silent', ...flags],
      ...['--inMemoryPersistence', '--disableTelemetry', '--skipApiVersionCheck'],
    ],
    { cwd: tempDir(), env: { AZURITE_ACCOUNTS: `${ACCOUNT}:${KEY}` } },
  )
  t.teardown(() => {
    azurite.child.kill('SIGKILL')
    return azurite.exited
  })
  return eventually('Azurite listens', () => /https?:\S+:\d+/.exec(azurite.stdout)?.[0], 60_000)
}

/**
 * Azurite behind a proxy, which only adds that a test can make a blob look older. With a
 * certificate, both speak TLS and take tokens.
 */
export async function startAzure(t, { tls, cert, key } = {}) {
  Object.assign(process.env, ENV)
  const inner = await startAzurite(
    t,
    ...(tls ? ['--oauth', 'basic', '--cert', tls.cert_file, '--key', tls.key_file] : []),
  )
  /** By container and name, until the blob's next change. */
  const times = new Map()

  async function forward({ kind, method, url, headers, body, bucket, name }) {
    const { 'transfer-encoding': _, ...sent } = headers
    const answer = await send(inner, method, url.pathname + url.search, {
      headers: sent,
      body,
      ca: cert,
    })
    const timeOf = (blob) => times.get(`${bucket}/${blob}`)
    if (['put', 'join', 'touch', 'delete'].includes(kind) && answer.status < 300)
      times.delete(`${bucket}/${name}`)
    if (answer.headers['last-modified'] && timeOf(name))
      answer.headers['last-modified'] = timeOf(name)
    if (kind !== 'list') return answer
    const listing = answer.text.replace(
      /(<Blob><Name>(.*?)<\/Name>.*?<Last-Modified>)([^<]*)/g,
      (_, before, blob, time) => before + (timeOf(blob) ?? time),
    )
    delete answer.headers['content-length']
    return { status: answer.status, headers: answer.headers, body: listing }
  }

  const azure = await serveBuckets(
    t,
    describe,
    (request) => forward(request).catch(() => azureError(500)),
    tls && { cert, key },
  )
  let containers = 0
  Object.assign(azure, {
    backend: 'azure',
    env: ENV,
    error: azureError,
    async newBucket() {
      const container = `cache-${containers++}`
      const rights = { services: 'b', resourceTypes: 'c', permissions: 'w', expiresOn: inAMinute() }
      const signature = generateAccountSASQueryParameters(rights, CREDENTIAL)
      await send(inner, 'PUT', `/${ACCOUNT}/${container}?restype=container&${signature}`, {
        ca: cert,
      })
      return { account: ACCOUNT, container, account_key: KEY, endpoint: `${azure.url}/${ACCOUNT}` }
    },
    /** As another tool would, without our metadata. */
    copyIn: ({ behind }, name, bytes) =>
      behind.connection.onBlob('PutBlob', name, (blob) => blob.upload(bytes, bytes.length)),
    shortenPage(request, objects) {
      request.url.searchParams.set('maxresults', objects)
      // The signature covered the query.
      delete request.headers.authorization
      const rights = {
        containerName: request.bucket,
        permissions: 'l',
        expiresOn: inAMinute(),
      }
      request.url.search += `&${generateBlobSASQueryParameters(rights, CREDENTIAL)}`
    },
    setTime: ({ container }, name, ms) =>
      times.set(`${container}/${name}`, new Date(ms).toUTCString()),
  })
  azure.settings = await azure.newBucket()
  return azure
}
