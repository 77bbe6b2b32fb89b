import { once } from 'node:events'
import http2 from 'node:http2'
import t from 'tap'
import { bazelBuild, needsBazel } from '../support/bazel.js'
import { chunkClient, digestIn, digestsOf, GRPC, METADATA } from '../support/chunks.js'
import { collect, diskUsage, MIB, seeded, sha256 } from '../support/data.js'
import { startNginx } from '../support/nginx.js'
import { fieldsOf, joined, valueAt } from '../support/protobuf.js'
import { startS3 } from '../support/s3.js'
import { IN_MEMORY, startServer } from '../support/servers.js'

const CHUNKING = '--experimental_remote_cache_chunking'
const BIG_BYTES = 40_000_000
const HAZARDS = ['again', 'fallback', 'upstream', 'unguarded', 'whole', 'coarse', 'swapped']
const SOURCES = {
  big: seeded('big', BIG_BYTES),
  ...Object.fromEntries(HAZARDS.map((name) => [name, seeded(name, 4 * MIB)])),
}
const CHANGED = { ...SOURCES, big: Buffer.from(SOURCES.big).fill('four', 21_000_000, 21_000_004) }
const NAMES = new Map(HAZARDS.map((name) => [sha256(SOURCES[name]), name]))

/** Copies each source to an output. Resolves to the log, the hits, and the outputs that are wrong. */
async function build(url, sources, flags, upload = true) {
  const rule = (name) =>
    `genrule(name = "r_${name}", srcs = ["${name}"], outs = ["${name}.out"], cmd = "cat $< > $@")`
  const files = { ...sources, BUILD: Object.keys(sources).map(rule).join('\n') }
  const cache = [`--remote_cache=${url}`, '--remote_instance_name=pr', ...flags]
  const { log, hits, outputs } = await bazelBuild(cache, { version: 8, files, upload })
  const wrong = Object.keys(sources).filter(
    (one) => outputs[`/${one}.out`] !== sha256(sources[one]),
  )
  return { log, hits, wrong }
}

/**
 * Stands before the servers, with a connection to each. `steer` may change a call's `request`,
 * `headers` and `target`, and give it an `onAnswer` that is awaited before the client hears.
 */
async function startProxy(t, urls, steer) {
  const sessions = []
  for (const url of urls) {
    sessions.push(http2.connect(url.replace('grpc', 'http')))
    await once(sessions.at(-1), 'remoteSettings')
  }
  const server = http2.createServer().on('stream', async (stream, headers) => {
    const method = headers[':path'].split('/').at(-1)
    const body = await collect(stream.iterator({ destroyOnReturn: false }))
    const call = { method, request: body.subarray(5), headers: { ...headers }, target: 0 }
    steer(call)
    const passed = sessions[call.target].request({ ...call.headers, ':authority': 'localhost' })
    let trailers
    passed.on('trailers', (all) => {
      trailers = all
    })
    passed.end(Buffer.concat([body.subarray(0, 5), call.request]))
    const [head] = await once(passed, 'response')
    const answer = await collect(passed)
    await call.onAnswer?.(answer.subarray(5), Number((trailers ?? head)['grpc-status']))
    stream.respond(head, { endStream: !trailers, waitForTrailers: Boolean(trailers) })
    if (trailers) stream.on('wantTrailers', () => stream.sendTrailers(trailers)).end(answer)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => {
    server.close()
    for (const session of sessions) session.destroy()
  })
  return `grpc://127.0.0.1:${server.address().port}`
}

/** `start` resolves to one server twice, or to two replicas, and to the size of their store. */
async function checkChunking(t, start) {
  const origin = await startServer(t, { grpc: GRPC, storage: IN_MEMORY })
  const { servers, storedBytes } = await start({
    grpc: GRPC,
    upstream: { url: origin.url },
    namespaces: [{ match: 'pr', fallback: ['main'] }],
  })
  const [server, other] = servers
  const urls = servers.map(({ grpcUrl }) => grpcUrl)
  const [pr, main] = ['pr', 'main'].map((namespace) => chunkClient(t, server, namespace))
  const halves = (bytes, at = bytes.length / 2) => [bytes.subarray(0, at), bytes.subarray(at)]

  await pr.put(SOURCES.whole)
  await pr.store(halves(SOURCES.coarse, 3 * MIB))
  const swapping = await startProxy(t, urls, (call) => {
    if (call.method !== 'SpliceBlob') return
    const { 3: chunks, ...rest } = fieldsOf(call.request)
    if (NAMES.get(digestIn(rest[2][0]).hash) !== 'swapped') return
    const others = Object.entries(rest).map(([number, [value]]) => [Number(number), value])
    call.request = joined([...others, ...chunks.reverse().map((chunk) => [3, chunk])])
  })
  const first = await build(swapping, SOURCES, [CHUNKING])
  t.match(first.log, /WARNING: .*digest mismatch/, 'a splice with swapped chunks is refused')
  t.ok(await pr.lacks(SOURCES.swapped))

  const received = () => server.metric('received_bytes_total')
  const before = { sent: await received(), stored: storedBytes() }
  await build(server.grpcUrl, { big: CHANGED.big }, [CHUNKING, '--remote_cache_compression'])
  const [sent, stored] = [(await received()) - before.sent, storedBytes() - before.stored]
  t.ok(sent > 0 && sent < BIG_BYTES / 10, `four changed bytes send ${sent}`)
  t.ok(stored > 0 && stored < BIG_BYTES / 10, `and store ${stored}`)
  t.ok((await server.metric('chunk_saved_bytes_total')) > 0.9 * BIG_BYTES)

  const plain = await build(other.grpcUrl, { big: CHANGED.big }, ['--remote_cache_compression'])
  t.same([plain.hits, plain.wrong], [1, []], 'a client without the flag hits')

  await main.put(SOURCES.fallback, SOURCES.unguarded)
  await chunkClient(t, origin, 'pr').put(SOURCES.upstream)
  for (const name of ['whole', 'fallback', 'upstream']) {
    const parts = halves(SOURCES[name])
    await pr.put(...parts)
    t.equal(await pr.splice(parts.toReversed(), SOURCES[name]), 'INVALID_ARGUMENT', name)
    t.equal(await pr.splice([SOURCES[name]]), 'OK')
    t.notSame(await pr.split(SOURCES[name]), digestsOf([SOURCES[name]]))
  }
  t.equal(await pr.splice(halves(SOURCES.whole)), 'OK')
  await pr.delete(halves(SOURCES.whole)[1])

  // A chunk goes after its list was given out. The whole is then asked of another worker or replica.
  const wholeReads = {}
  const unguarded = new Set()
  const losing = await startProxy(t, urls, (call) => {
    if (call.method === 'SplitBlob') {
      const name = NAMES.get(digestIn(valueAt(call.request, 2)).hash)
      if (name === 'unguarded') unguarded.add(call.headers[METADATA])
      call.onAnswer = async (answer, status) => {
        if (!name || status !== 0) return
        await server.delete(`/pr/cas/${digestIn(fieldsOf(answer)[1][2]).hash}`)
        if (name === 'again') await pr.put(SOURCES.again)
      }
    }
    if (call.method !== 'Read') return
    const name = NAMES.get(String(valueAt(call.request, 1)).split('/').at(-2))
    if (unguarded.has(call.headers[METADATA])) delete call.headers[METADATA]
    else if (name) call.target = 1
    call.onAnswer = (_, status) => name && Object.assign(wholeReads, { [name]: status })
  })
  const last = await build(losing, CHANGED, [CHUNKING], false)
  t.same(wholeReads, { again: 5, fallback: 5, upstream: 5, unguarded: 0, whole: 0, coarse: 0 })
  t.same(last.wrong, ['unguarded'], 'without the guard, the hazard is real')
  t.equal(last.hits, 4)
}

t.test('Bazel 8.7 moves only what has changed, with two workers on a disk', needsBazel(), (t) =>
  checkChunking(t, async (settings) => {
    const server = await startServer(t, { ...settings, server: { workers: 2 } })
    return { servers: [server, server], storedBytes: () => diskUsage(server.dir) }
  }),
)

t.test('and with two replicas on a bucket', needsBazel(), async (t) => {
  const s3 = await startS3(t)
  const storage = { backend: 's3', s3: s3.settings }
  const folder = s3.fileOf(s3.settings.bucket, 'aria-v1/x').replace(/\/x\.\w+$/, '')
  await checkChunking(t, async (settings) => ({
    servers: [
      await startServer(t, { ...settings, storage }),
      await startServer(t, { ...settings, storage }),
    ],
    storedBytes: () => diskUsage(folder),
  }))
})

t.test(
  'behind nginx, which drops its metadata, Bazel is given whole blobs',
  needsBazel(),
  async (t) => {
    const server = await startServer(t, { grpc: GRPC, storage: IN_MEMORY })
    const sources = { again: SOURCES.again }
    await build(server.grpcUrl, sources, [CHUNKING])
    const splitsBehind = async (directives) => {
      const statuses = []
      const watching = await startProxy(t, [server.grpcUrl], (call) => {
        if (call.method === 'SplitBlob') call.onAnswer = (_, status) => statuses.push(status)
      })
      const passing = `${directives} location / { grpc_pass ${watching}; }`
      const { url } = await startNginx(t, passing, 'http2')
      const { hits, wrong } = await build(url.replace('http', 'grpc'), sources, [CHUNKING], false)
      t.same([hits, wrong], [1, []])
      return statuses
    }
    t.same(await splitsBehind(''), [5])
    t.same(await splitsBehind('ignore_invalid_headers off;'), [0])
  },
)
