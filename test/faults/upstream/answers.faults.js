import { randomBytes } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { blake3, eventually, inLanes, KIB, MIB, sha256, tempDir, text } from '../../support/data.js'
import { actionResult } from '../../support/protobuf.js'
import { CLI, launch, spawnServer, startServer, whenListening } from '../../support/servers.js'
import { needs } from '../../support/tools.js'
import {
  startFarLine,
  startPair,
  startRelay,
  whenMetric,
  whenSent,
} from '../../support/upstream.js'
import { xcodeClient } from '../../support/xcode.js'

t.jobs = 4

t.test('writes made during an outage arrive, across kills', async (t) => {
  const origin = await startServer(t)
  const relay = await startRelay(t, origin.url)
  relay.stop()
  const url = await startFarLine(t, relay.url, 50)
  const env = { ARIA_CACHE_UPSTREAM_URL: url, ARIA_CACHE_UPSTREAM_WRITE: 'true' }
  const [dir, acknowledged] = [tempDir(), new Map()]
  for (const workers of ['1', '2', '1']) {
    const edge = await spawnServer(t, { dir, env: { ...env, ARIA_CACHE_SERVER_WORKERS: workers } })
    const put = async (path, bytes) => {
      if ((await edge.put(path, bytes)).status === 200) acknowledged.set(path, bytes)
    }
    const enough = acknowledged.size + 300
    const writing = inLanes(8, 10_000, async (n) => {
      const bytes = text(n % 50 === 0 ? MIB : KIB)
      const file = { hash: blake3(bytes), sizeBytes: bytes.length }
      await put(`/cas/${file.hash}`, bytes)
      await put(`/ac/${sha256(bytes)}`, actionResult({ files: { file } }))
      await put(`/kv/${file.hash}`, bytes)
    }).catch(() => {})
    await eventually('it has written', () => acknowledged.size > enough)
    if (enough > 800) {
      await relay.resume()
      await eventually('it is killed while it sends', () => relay.requests.length > 100)
    }
    await edge.stop('SIGKILL')
    await writing
    if (enough <= 800) t.same(relay.requests, [])
  }
  const edge = await spawnServer(t, { dir, env })
  await whenSent(edge)
  const lost = []
  for (const [path, bytes] of acknowledged)
    if (!(await origin.get(path)).body.equals(bytes)) lost.push(path)
  t.same([lost, await edge.metric('upstream_dropped_total')], [[], 0])
})

t.test('an upstream that hangs is waited for once, and the log says why', async (t) => {
  const origin = await startServer(t)
  const relay = await startRelay(t, origin.url)
  const env = { ARIA_CACHE_UPSTREAM_URL: relay.url, ARIA_CACHE_UPSTREAM_MAX_AGE: '0s' }
  const edge = await spawnServer(t, { env })
  await origin.put('/kv/kept', 'kept')
  await edge.get('/kv/kept')
  relay.intercept = () => new Promise(() => {})
  const [kept, absent] = await Promise.all([edge.get('/kv/kept'), edge.get('/kv/absent')])
  t.same([kept.text, absent.status], ['kept', 404])
  await whenMetric(edge, 'upstream_trouble', 1, { reason: 'slow' })
  relay.requests.length = 0
  t.equal((await edge.get('/kv/other')).status, 404)
  t.same(relay.requests, [])
  const line = await eventually('it is logged', () =>
    edge.logs().find((one) => one.level === 'error'),
  )
  t.match(line, { reason: 'slow', cause: /5 s/ })
  t.equal(await edge.stop(), 0)
})

t.test('an answer that trickles is a miss', async (t) => {
  const { origin, relay, edge } = await startPair(t)
  await origin.put('/kv/a', 'x'.repeat(1000))
  relay.intercept = async ({ url, pass }, response) => {
    if (url !== '/kv/a') return false
    response.writeHead(200, (await pass({ 'accept-encoding': 'identity' })).headers)
    while (!response.destroyed) await setTimeout(200, response.write('x'))
    return true
  }
  t.equal((await edge.get('/kv/a')).status, 404)
  t.equal(await edge.metric('upstream_requests_total', { outcome: 'slow' }), 1)
})

t.test('several workers fetch an entry once', async (t) => {
  const { origin, relay, edge } = await startPair(t, { server: { workers: 2 } })
  relay.intercept = () => setTimeout(200)
  for (const bytes of [text(KIB), randomBytes(20 * MIB)]) {
    const path = `/cas/${(await origin.upload(bytes)).hash}`
    const answers = await Promise.all(
      Array.from({ length: 6 }, () => edge.get(path, { agent: false })),
    )
    t.ok(answers.every(({ body }) => body.equals(bytes)))
  }
  t.equal(relay.requests.length, 2)
})

t.test(
  'aria-cache xcode runs without /proc, in a folder with a long path',
  needs('unshare', 'mount'),
  async (t) => {
    const socket = `${tempDir()}/xcode.sock`
    const env = {
      ARIA_CACHE_LOCAL: `${tempDir()}/${'long'.repeat(30)}`,
      ARIA_CACHE_XCODE_LISTEN: `unix:${socket}`,
      ARIA_CACHE_SERVER_LISTEN: '127.0.0.1:0',
    }
    const hidden = [
      '--map-root-user',
      '--mount',
      'sh',
      '-c',
      'mount -t tmpfs none /proc && exec "$@"',
      'sh',
    ]
    const start = () => launch('unshare', [...hidden, process.execPath, CLI, 'xcode'], { env })
    const server = await whenListening(t, start())
    const xcode = xcodeClient(t, `unix:${socket}`)
    const bytes = text(MIB)
    t.ok((await xcode.load(await xcode.save(bytes))).data.equals(bytes))
    t.equal((await server.get('/metrics')).status, 200)
    const second = start()
    t.same([await second.exited, /in use by another/.test(second.stderr)], [2, true])
    t.equal(await server.stop(), 0)
  },
)
