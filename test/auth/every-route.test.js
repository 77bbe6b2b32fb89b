// Every route and RPC against every kind of credential. One that is missing here fails the test.
import t from 'tap'
import { GRPC_PROTOCOLS } from '../../dist/protocols/index.js'
import { healthProtocol } from '../../dist/server/grpc/health.js'
import { sha256 } from '../support/data.js'
import { codeOf, digestOf, grpcClient, writeRequests } from '../support/grpc.js'
import { startIssuer } from '../support/issuer.js'
import { claimsOf, signedIn, startProvider, startWithLogin } from '../support/people.js'
import { digest, message, valueAt } from '../support/protobuf.js'
import { startServer } from '../support/servers.js'

const issuer = await startIssuer(t)
const ALL = ['read', 'write', 'admin']
const inTeam = (name, scopes, more) => ({
  name,
  token: name,
  scopes,
  namespaces: ['team'],
  ...more,
})
const auth = {
  protect_metrics: true,
  tokens: [
    ...[...ALL, 'write-blobs'].map((scope) => inTeam(scope, [scope])),
    inTeam('expired', ALL, { expires: '2020-01-01' }),
    inTeam('elsewhere', ALL, { namespaces: ['other'] }),
  ],
  oidc: [issuer.settings([{ claims: { sub: 'job' }, scopes: ['write'], namespaces: ['team'] }])],
}
const provider = await startProvider(t)
const rules = [{ claims: { groups: 'eng' }, scopes: ['read', 'write'], namespaces: ['team'] }]
const server = await startWithLogin(t, provider, { auth, login: { rules } })
const person = await signedIn(server, provider, claimsOf('ann', 'eng'))

const CREDENTIALS = [
  ...[undefined, 'unknown', 'expired', await issuer.sign({ exp: 1 })],
  ...['read', 'write', await issuer.sign({}), 'admin', 'elsewhere', 'write-blobs'],
  (await person.makeToken(['read'])).token,
]
const [ok, who, no] = ['let in', 401, 403]
// biome-ignore format: a table
const OUTCOMES = {
  //               none unknown expired (static, JWT) read write (static, JWT) admin elsewhere write-blobs person
  public:          [ok,  ok,  ok,  ok,  ok, ok, ok, ok, ok, ok, ok],
  read:            [who, who, who, who, ok, no, no, no, no, no, ok],
  write:           [who, who, who, who, no, ok, ok, no, no, no, no],
  writeBlobs:      [who, who, who, who, no, ok, ok, no, no, ok, no],
  admin:           [who, who, who, who, no, no, no, ok, no, no, no],
  oidc:            [who, who, who, who, no, no, ok, no, no, no, no],
  readOrWrite:     [who, who, who, who, ok, ok, ok, no, no, ok, ok],
  readAnywhere:    [who, who, who, who, ok, no, no, no, ok, no, ok],
  readOrAdminAnywhere: [who, who, who, who, ok, no, no, ok, ok, no, ok],
  anyCredential:   [who, who, who, who, ok, ok, ok, ok, ok, ok, ok],
  person:          [who, who, who, who, no, no, no, no, no, no, ok],
  sessionOrAdminOfAll: [who, who, who, who, no, no, no, no, no, no, no],
}

const BLOB = Buffer.from('blob')
const HASH = sha256(BLOB)
const entry = (path) => ({
  [`GET ${path}`]: 'read',
  [`HEAD ${path}`]: 'read',
  [`PUT ${path}`]: 'write',
  [`DELETE ${path}`]: 'write',
})
const webdav = (path) => ({
  ...entry(path),
  [`PROPFIND ${path}`]: 'read',
  [`MKCOL ${path}`]: 'write',
})
const getAndHead = (path, rule) => ({ [`GET ${path}`]: rule, [`HEAD ${path}`]: rule })

/** These follow a namespace. */
const CACHE_ROUTES = {
  ...entry('/cas/{hash}'),
  'PUT /cas/{hash}': 'writeBlobs',
  ...entry('/ac/{hash}'),
  ...entry('/v1/cache/{hash}'),
  ...webdav('/kv'),
  ...webdav('/kv/{path}'),
  ...getAndHead('/v8/artifacts/{hash}', 'read'),
  'PUT /v8/artifacts/{hash}': 'write',
  'GET /v8/artifacts/status': 'read',
  'POST /v8/artifacts': 'read',
  'POST /v8/artifacts/events': 'read',
  'POST /v1/reports': 'read',
  'POST /v1/blobs/sizes': 'read',
  'POST /v1/blobs/read': 'read',
  'POST /v1/blobs/splice': 'writeBlobs',
  'POST /v1/removals': 'admin',
}
const SERVER_ROUTES = {
  ...getAndHead('/healthz', 'public'),
  ...getAndHead('/readyz', 'public'),
  ...getAndHead('/metrics', 'readAnywhere'),
  ...getAndHead('/status', 'readAnywhere'),
  'GET /api/v1/overview': 'readOrAdminAnywhere',
  'GET /api/v1/builds': 'readAnywhere',
  'GET /api/v1/builds/{id}': 'readAnywhere',
  'GET /api/v1/builds/{id}/misses': 'readAnywhere',
  'GET /api/v1/builds/{id}/targets': 'readAnywhere',
  'GET /api/v1/builds/{id}/compare/{other}': 'readAnywhere',
  'GET /api/v1/build-trend': 'readAnywhere',
  'GET /api/v1/usage/credentials': 'admin',
  'GET /api/v1/usage/storage': 'admin',
  'GET /api/v1/entries': 'admin',
  'POST /api/v1/purge': 'admin',
  'GET /api/v1/session': 'anyCredential',
  'GET /api/v1/tokens': 'person',
  'DELETE /api/v1/tokens/{id}': 'person',
  'POST /api/v1/tokens': 'sessionOrAdminOfAll',
  'POST /api/v1/login/confirm': 'sessionOrAdminOfAll',
  'GET /api/v1/people': 'sessionOrAdminOfAll',
  'PUT /api/v1/people/{id}/shut-out': 'sessionOrAdminOfAll',
  'DELETE /api/v1/people/{id}/shut-out': 'sessionOrAdminOfAll',
  'GET /api/v1/addresses': 'public',
  'POST /api/v1/login/start': 'public',
  'POST /api/v1/login/redeem': 'public',
  'GET /auth/login': 'public',
  'GET /auth/callback': 'public',
  'GET /ui/tokens': 'public',
  'GET /ui/login': 'public',
  'GET /api/v1/openapi.json': 'public',
  'POST /api/v1/token/exchange': 'oidc',
  ...getAndHead('/', 'public'),
  'GET /ui': 'public',
  'GET /ui/': 'public',
  'GET /ui/builds': 'public',
  'GET /ui/builds/{id}': 'public',
  'GET /ui/compare': 'public',
  'GET /ui/trends': 'public',
  'GET /ui/usage': 'public',
  'GET /ui/app.js': 'public',
  'GET /ui/app.css': 'public',
  'GET /ui/icon.svg': 'public',
  // Last, since it revokes the person's token.
  'DELETE /api/v1/session': 'person',
}

const DIGEST = digest(digestOf(BLOB))
const UPLOAD = `team/uploads/id/blobs/${HASH}/4`
const unary = (grpc, name) => grpc.call(name, [1, 'team'], [2, DIGEST])
const bare = (grpc, name) => grpc.call(name, [1, 'team'])
const RPCS = {
  GetCapabilities: ['readOrWrite', unary],
  GetActionResult: ['read', unary],
  UpdateActionResult: ['write', unary],
  FindMissingBlobs: ['readOrWrite', unary],
  BatchUpdateBlobs: ['writeBlobs', (grpc, name) => grpc.call(name, [1, 'team'], [2, message()])],
  BatchReadBlobs: ['read', unary],
  GetTree: ['read', (grpc, name) => grpc.open(name, [1, 'team'], [2, DIGEST]).toArray()],
  SplitBlob: ['read', unary],
  SpliceBlob: ['writeBlobs', unary],
  Read: ['read', (grpc) => grpc.read(`team/blobs/${HASH}/4`)],
  Write: ['writeBlobs', (grpc) => grpc.write(writeRequests(UPLOAD, BLOB))],
  QueryWriteStatus: ['writeBlobs', (grpc, name) => grpc.call(name, [1, UPLOAD])],
  FetchBlob: ['read', bare],
  FetchDirectory: ['read', bare],
  PushBlob: ['write', bare],
  PushDirectory: ['write', bare],
  Check: ['public', (grpc, name) => grpc.call(name)],
  Watch: ['public', (grpc, name) => grpc.open(name).take(1).toArray()],
}

async function outcomesOf(route, prefix) {
  const [method, template] = route.split(' ')
  const inTeam = template.includes('/usage/') ? '?namespace=team' : ''
  const query = template.endsWith('entries') ? `?namespace=team&key=${HASH}` : inTeam
  const path = prefix + template.replace(/\{\w+\}/g, HASH) + query
  const json = template.endsWith('removals')
    ? { id: '', atMs: 0, namespace: '' }
    : { namespace: 'team' }
  const body = { PUT: BLOB, POST: JSON.stringify(json) }[method]
  const outcomes = []
  for (const token of CREDENTIALS) {
    const headers = { 'content-type': 'application/json' }
    const { status } = await server.as(token).send(method, path, { body, headers })
    outcomes.push(status === 401 || status === 403 || status >= 500 ? status : ok)
  }
  return outcomes
}

t.test('the tables have every route and RPC', async (t) => {
  // A route that did not describe itself would have stopped the server's start.
  const { paths } = JSON.parse((await server.get('/api/v1/openapi.json')).text)
  const routes = Object.entries(paths)
    .filter(([path]) => !path.startsWith('/{namespace}'))
    .flatMap(([path, methods]) =>
      Object.keys(methods).map((method) => `${method.replace('x-', '').toUpperCase()} ${path}`),
    )
  t.same(Object.keys({ ...CACHE_ROUTES, ...SERVER_ROUTES }).sort(), routes.sort())
  const protocols = [
    healthProtocol([]),
    ...(await Promise.all(GRPC_PROTOCOLS.map((load) => load()))),
  ]
  const definitions = protocols.flatMap((protocol) => protocol.definitions)
  t.same(Object.keys(RPCS).sort(), definitions.flatMap((service) => Object.keys(service)).sort())
})

t.test('each RPC lets in whom it should', async (t) => {
  const clients = CREDENTIALS.map((token) => grpcClient(t, server.grpcUrl, { token }))
  const meanings = { UNAUTHENTICATED: who, PERMISSION_DENIED: no }
  for (const code of ['OK', 'NOT_FOUND', 'INVALID_ARGUMENT']) meanings[code] = ok
  for (const [name, [rule, call]] of Object.entries(RPCS)) {
    const codes = await Promise.all(clients.map((grpc) => codeOf(call(grpc, name))))
    t.same(
      codes.map((code) => meanings[code] ?? code),
      OUTCOMES[rule],
      name,
    )
  }
})

t.test('each route lets in whom it should', async (t) => {
  for (const [route, rule] of Object.entries(CACHE_ROUTES)) {
    t.same(await outcomesOf(route, '/team'), OUTCOMES[rule], route)
    t.notOk((await outcomesOf(route, '')).includes(ok), 'and nobody to the default namespace')
  }
  for (const [route, rule] of Object.entries(SERVER_ROUTES)) {
    t.same(await outcomesOf(route, ''), OUTCOMES[rule], route)
  }
})

t.test(
  'write-blobs goes by write_namespaces, and is not told that it may store results',
  async (t) => {
    const scopes = ['read', 'write-blobs']
    const startWith = (limits) =>
      startServer(t, {
        auth: { tokens: [{ name: 'dev', token: 'dev', scopes, ...limits }] },
        storage: { backend: 'memory' },
        grpc: { listen: '127.0.0.1:0' },
      })
    await t.rejects(startWith({ read_namespaces: ['main'] }), /say where "write-blobs" holds/)
    const own = await startWith({ write_namespaces: ['farm'] })
    const put = async (namespace) =>
      (await own.as('dev').put(`/${namespace}/cas/${HASH}`, BLOB)).status
    t.same([await put('farm'), await put('main')], [200, 403])
    const capabilities = await grpcClient(t, own.grpcUrl, { token: 'dev' }).call(
      'GetCapabilities',
      [1, 'farm'],
    )
    t.notOk(valueAt(capabilities, 1, 2, 1))
  },
)
