import fs from 'node:fs'
import t from 'tap'
import { RequestReader } from '../../dist/client/go/requests.js'
import { cleanUp } from '../../dist/client/tiers/clean-up.js'
import { LocalCache } from '../../dist/client/tiers/local-cache.js'
import { BIN } from '../support/client.js'
import { eventually, flipBit, KIB, MIB, sha256, tempDir, text } from '../support/data.js'
import { launch, ROOT, runCli, startServer, TOKENS } from '../support/servers.js'
import { startRelay } from '../support/upstream.js'

const server = await startServer(t, { auth: { tokens: TOKENS }, storage: { backend: 'memory' } })
const relay = await startRelay(t, server.url)
const base64 = (hex) => Buffer.from(hex, 'hex').toString('base64')
const machine = (token, more) => ({
  ARIA_CACHE_LOCAL: tempDir(),
  ...(token && { ARIA_CACHE_REMOTE: relay.url, ARIA_CACHE_AUTH_TOKEN: token }),
  ...more,
})

/** Speaks to the command as the go command does. */
function startGo(env) {
  const started = launch(process.execPath, [BIN, 'go'], { env, stdio: 'pipe' })
  const answerTo = (ID) =>
    eventually(`it answers ${ID}`, () =>
      started.stdout
        .split('\n')
        .slice(0, -1)
        .map((line) => JSON.parse(line))
        .find((one) => one.ID === ID),
    )
  let lastId = 0
  const ask = (request, body) => {
    started.child.stdin.write(`${JSON.stringify({ ID: ++lastId, ...request })}\n\n`)
    if (body?.length) started.child.stdin.write(`"${body.toString('base64')}"\n`)
    return answerTo(lastId)
  }
  const get = (action) => ask({ Command: 'get', ActionID: base64(sha256(action)) })
  return {
    started,
    answerTo,
    get,
    read: async (action) => {
      const { Miss, DiskPath } = await get(action)
      return Miss ? undefined : fs.readFileSync(DiskPath)
    },
    put: (action, body, OutputID = base64(sha256(body))) =>
      ask(
        {
          Command: 'put',
          ActionID: base64(sha256(action)),
          OutputID,
          BodySize: body.length || undefined,
        },
        body,
      ),
    close: () => ask({ Command: 'close' }).then(() => started.exited),
  }
}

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

t.test('a server that fails or hangs fails nothing, and is then left alone', async (t) => {
  for (const intercept of [
    (_, response) => response.writeHead(503).end(),
    () => new Promise(() => {}),
  ]) {
    relay.intercept = intercept
    const go = startGo(machine('write-secret', { ARIA_CACHE_READONLY: '1' }))
    t.same(await Promise.all(['small', 'a', 'b'].map(go.read)), Array(3).fill(undefined))
    relay.requests.length = 0
    await go.put('small', bodies.small)
    t.same(
      [await readAll(go), await go.close(), relay.requests],
      [[undefined, bodies.small, undefined], 0, []],
    )
  }
  relay.intercept = undefined
})

t.test('what is put while the server is down is sent once it is back', async (t) => {
  const env = machine('write-secret')
  const body = text(1000)
  relay.intercept = (_, response) => response.writeHead(503).end()
  const go = startGo(env)
  await go.put('offline', body)
  t.same([await go.read('offline'), await go.close()], [body, 0])
  relay.intercept = undefined
  await runCli(['flush'], { env })
  const other = startGo(machine('read-secret'))
  t.same(await other.read('offline'), body)
  await other.close()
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

t.test(
  'one lookup that times out is a miss, three are an outage, and the user hears of it',
  async (t) => {
    const go = startGo(machine('read-secret'))
    relay.intercept = () => new Promise(() => {})
    t.equal(await go.read('small'), undefined)
    relay.intercept = undefined
    t.same(await go.read('small'), bodies.small)
    relay.intercept = () => new Promise(() => {})
    await Promise.all(['a', 'b', 'c'].map((name) => go.read(name)))
    relay.intercept = undefined
    t.equal(await go.read('large'), undefined)
    await go.close()
    t.match(go.started.stderr, /^aria-cache: building without the remote cache: .*in time\n$/)
  },
)
