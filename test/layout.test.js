// The rules of docs/architecture.md, held against the source.
import fs from 'node:fs'
import path from 'node:path'
import t from 'tap'
import { filesIn } from './support/data.js'
import { ROOT } from './support/servers.js'

/** Each may import only from those after it. */
const LAYERS = [
  'cli',
  'index.ts',
  'client',
  'server',
  'cluster',
  'protocols',
  'dashboard',
  'admin',
  'builds',
  'routing',
  'upstream',
  'telemetry',
  'auth',
  'config',
  'cache',
  'database',
  'store',
  'content',
  'proto',
  'net',
  'concurrency',
  'runtime',
  'system',
  'version.ts',
  'errors.ts',
]

/** What the code of one thread or program must not run. Types are no matter. */
const APART = [
  [/^store\/disk\/writer(\/|-thread)/, /^store\/disk\/(reader|staging)\//],
  [/^store\/disk\/(reader|staging)\//, /^store\/disk\/writer\//],
  [/^store\/disk\/format\//, /^store\/disk\/(?!format\/)/],
  [/^server\/(http|grpc|http2)\//, /^(protocols|admin|dashboard)\//],
  [/^client\//, /^(server|protocols|routing|telemetry|auth|cache|store)\//],
]

const BUFFER_OWNERS = [
  ...['runtime/', 'content/', 'store/', 'cluster/store/'],
  ...['server/grpc/', 'server/http2/', 'routing/http/', 'concurrency/calls/'],
]

const SRC = `${ROOT}src`
const sources = filesIn(SRC)
  .filter((file) => /\.tsx?$/.test(file))
  .map((file) => ({
    name: path.relative(SRC, file).replace(/x$/, ''),
    text: fs.readFileSync(file, 'utf8'),
  }))

const imports = sources.flatMap(({ name, text }) =>
  [...text.matchAll(/(?:(?:import|export)( type)? [^'"=]*?|import\()'(\.[^']+)\.js'/g)].map(
    ([statement, type, target]) => ({
      from: name,
      to: `${path.join(path.dirname(name), target)}.ts`,
      isType: type !== undefined,
      isDynamic: statement.startsWith('import('),
    }),
  ),
)

const layerOf = (name) => LAYERS.indexOf(name.split('/')[0])

t.test('imports run one way', async (t) => {
  t.ok(imports.length > sources.length)
  t.same(
    sources.map(({ name }) => name).filter((name) => layerOf(name) === -1),
    [],
  )
  t.same(
    imports.filter(({ from, to }) => layerOf(from) > layerOf(to)),
    [],
  )
})

t.test('threads, transports and the client keep to their own code', async (t) => {
  for (const [importer, barred] of APART) {
    const own = imports.filter(({ from, isType }) => importer.test(from) && !isType)
    t.ok(own.length > 0)
    t.same(
      own.filter(({ to }) => barred.test(to)),
      [],
      String(importer),
    )
  }
})

t.test('no files import each other in a circle', async (t) => {
  const circles = []
  const done = new Set()
  const visit = (name, trail) => {
    if (trail.includes(name)) circles.push(trail.slice(trail.indexOf(name)).join(' > '))
    if (trail.includes(name) || done.has(name)) return
    for (const { from, to } of imports) if (from === name) visit(to, [...trail, name])
    done.add(name)
  }
  for (const { name } of sources) visit(name, [])
  t.same(circles, [])
})

t.test('only the codec, the stores and the transports own buffers by hand', async (t) => {
  const owners = imports.filter(({ to }) => to === 'runtime/buffers.ts').map(({ from }) => from)
  t.ok(owners.length > 0)
  t.same(
    owners.filter((name) => !BUFFER_OWNERS.some((place) => name.startsWith(place))),
    [],
  )
})

t.test("only a driver imports its cloud's SDK, and it is loaded only on demand", async (t) => {
  const sdks = { s3: /'@(?:aws-sdk|smithy)\//, azure: /'@azure\//, gcs: /'@google-cloud\// }
  for (const [service, sdk] of Object.entries(sdks)) {
    const folder = `store/bucket/${service}`
    const users = sources.filter(({ text }) => sdk.test(text))
    t.same([...new Set(users.map(({ name }) => path.dirname(name)))], [folder])
    const inward = imports.filter(
      ({ from, to }) => to.startsWith(folder) && !from.startsWith(folder),
    )
    t.match(inward, [{ from: 'server/store-options.ts', isDynamic: true }])
    t.equal(inward.length, 1)
  }
})

t.test('the local cache knows nothing of an upstream', async (t) => {
  const local = sources.filter(({ name }) => name.startsWith('cache/'))
  t.ok(local.length > 0)
  t.same(
    local.filter(({ text }) => /upstream/i.test(text)).map(({ name }) => name),
    [],
  )
})

t.test('only runtime/ reaches into private parts', async (t) => {
  const isPrivate = /\._[a-z]|\w\['_|process\.binding|setFlagsFromString|core\.\w+Internal|malloc\(/
  const folders = sources
    .filter(({ text }) => isPrivate.test(text))
    .map(({ name }) => path.dirname(name))
  t.same([...new Set(folders)], ['runtime'])
})
