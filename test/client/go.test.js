import fs from 'node:fs'
import t from 'tap'
import { RequestReader } from '../../dist/client/go/requests.js'
import { cleanUp } from '../../dist/client/tiers/clean-up.js'
import { LocalCache } from '../../dist/client/tiers/local-cache.js'
import { eventually, flipBit, KIB, MIB, sha256, tempDir, text } from '../support/data.js'
import { base64, startGo } from '../support/go-protocol.js'
import { ROOT, runCli, startServer, TOKENS } from '../support/servers.js'
import { startRelay } from '../support/upstream.js'

const server = await startServer(t, { auth: { tokens: TOKENS }, storage: { backend: 'memory' } })
const relay = await startRelay(t, server.url)
const machine = (token, more) => ({
  ARIA_CACHE_LOCAL: tempDir(),
  ...(token && { ARIA_CACHE_REMOTE: relay.url, ARIA_CACHE_AUTH_TOKEN: token }),
  ...more,
})

const bodies = { empty: Buffer.alloc(0), small: text(KIB), large: text(3 * MIB + 1) }
const readAll = (go) => Promise.all(Object.keys(bodies).map(go.read))

t.test('what one machine puts, another gets, also at once', async (t) => {
  const env = machine('write-secret')
  const ci = startGo(env)
  t.same((await ci.answerTo(0)).KnownCommands, ['get', 'put', 'close'])
  t.same(await readAll(ci), [undefined, undefined, undefined])
  await ci.put('small', text(9))
  await runCli(['flush'], { env })
  const stored = await Promise.all(
    Object.entries(bodies).map(([action, body]) => ci.put(action, body)),
  )
  t.same(
    stored.map(({ DiskPath }) => fs.readFileSync(DiskPath)),
    Object.values(bodies),
  )
  t.match(await ci.put('wrong', text(9), base64(sha256('other'))), { Err: /does not match/ })
  t.equal(await ci.close(), 0)
  await eventually('it uploads by itself', async () => (await server.metric('entries')) === 6)
  t.equal((await runCli(['flush'], { env })).stderr, '')

  const dev = startGo(machine('read-secret', { ARIA_CACHE_STATS: '1' }))
  t.same(await readAll(dev), Object.values(bodies))
  const { OutputID, Size, Time } = stored[2]
  t.match(await dev.get('large'), { OutputID, Size, Time })
  t.ok((await dev.put('own', text(9))).DiskPath)
  await dev.close()
  t.equal(dev.started.stderr, 'aria-cache: 1 local hits, 3 remote hits, 0 misses\n')
  t.equal(await server.metric('ac_conflicts_total'), 0)
})

t.test('a damaged blob is fetched again, and nothing from the server is trusted', async (t) => {
  const env = machine('read-secret')
  const own = startGo(env)
  const { DiskPath } = await own.get('large')
  flipBit(DiskPath, 5)
  t.same(await own.read('large'), bodies.large)
  // As if it had rotted since it was last used, with no trace in its times.
  const { mtimeMs } = fs.statSync(DiskPath)
  flipBit(DiskPath, 5)
  fs.utimesSync(DiskPath, 0, mtimeMs / 1000 - 660)
  t.same(await own.read('large'), bodies.large)
  await own.close()
  for (const [route, change] of [
    ['/cas/', () => text(KIB)],
    ['/ac/', (body) => String(body).replace(sha256(bodies.small), sha256('other'))],
    ['/ac/', (body) => String(body).replace(/"20\d\d-[^"]*"/, '"never"')],
  ]) {
    relay.intercept = async ({ url, pass }, response) =>
      url.includes(route) && response.end(change((await pass()).body))
    const go = startGo(machine('read-secret'))
    t.equal(await go.read('small'), undefined)
    await go.close()
  }
})

t.test('the files that Go was told of outlast a clean-up, until it closes', async (t) => {
  const env = machine(undefined, { ARIA_CACHE_LOCAL_SIZE: '1MiB' })
  const cleanTwice = () => [1, 2].map(() => cleanUp(new LocalCache(env.ARIA_CACHE_LOCAL, MIB)))
  for (const end of [
    (go) => go.close(),
    ({ started }) => started.child.kill('SIGKILL') && started.exited,
  ]) {
    const go = startGo(env)
    const { DiskPath } = await go.put('large', bodies.large)
    cleanTwice()
    t.ok(fs.existsSync(DiskPath))
    await end(go)
    cleanTwice()
    t.notOk(fs.existsSync(DiskPath))
  }
})

t.test('it ends with its input, and names input that is not the protocol', async (t) => {
  for (const [input, code] of [
    ['', 0],
    ['{"ID":1,"Command":"put","BodySize":9}\n"AAAA', 0],
    ['build\n', 2],
    ['x'.repeat(70_000), 2],
  ]) {
    const { started } = startGo(machine())
    started.child.stdin.on('error', () => {}).end(input)
    t.same([await started.exited, /GOCACHEPROG/.test(started.stderr)], [code, code === 2])
  }
})

t.test('requests are read however they are cut', async (t) => {
  const input = Buffer.from(
    '{"ID":1,"BodySize":5}\r\n\n"aGVsbG8="\n{"ID":2}\n{"ID":3,"BodySize":1}\n"IQ=="{"ID":4}\n',
  )
  for (let bytes = 1; bytes < 12; bytes++) {
    const seen = []
    const reader = new RequestReader(({ ID }) => {
      const parts = []
      return { write: (part) => parts.push(part), end: () => seen.push(ID + parts.join('')) }
    })
    for (let at = 0; at < input.length; at += bytes) reader.push(input.subarray(at, at + bytes))
    t.same(seen, ['1hello', '2', '3!', '4'])
  }
})

t.test('what format 1 stored is read', async (t) => {
  const env = machine()
  fs.cpSync(`${ROOT}test/fixtures/go-1`, env.ARIA_CACHE_LOCAL, { recursive: true })
  const go = startGo(env)
  t.equal(String(await go.read('action')), 'output')
  await go.close()
})
