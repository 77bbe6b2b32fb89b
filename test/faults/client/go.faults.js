import t from 'tap'
import { KIB, MIB, tempDir, text } from '../../support/data.js'
import { startGo } from '../../support/go-protocol.js'
import { runCli, startServer, TOKENS } from '../../support/servers.js'
import { startRelay } from '../../support/upstream.js'

const server = await startServer(t, { auth: { tokens: TOKENS }, storage: { backend: 'memory' } })
const relay = await startRelay(t, server.url)
const machine = (token, more) => ({
  ARIA_CACHE_LOCAL: tempDir(),
  ...(token && { ARIA_CACHE_REMOTE: relay.url, ARIA_CACHE_AUTH_TOKEN: token }),
  ...more,
})

const bodies = { empty: Buffer.alloc(0), small: text(KIB), large: text(3 * MIB + 1) }
const readAll = (go) => Promise.all(Object.keys(bodies).map(go.read))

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

t.test(
  'one lookup that times out is a miss, three are an outage, and the user hears of it',
  async (t) => {
    const env = machine('write-secret')
    const ci = startGo(env)
    for (const name of ['small', 'large']) await ci.put(name, bodies[name])
    await ci.close()
    await runCli(['flush'], { env })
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
