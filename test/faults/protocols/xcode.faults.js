import t from 'tap'
import { KIB, MIB, text } from '../../support/data.js'
import { startServer, TOKENS } from '../../support/servers.js'
import { startRelay, whenSent } from '../../support/upstream.js'
import { startXcode } from '../../support/xcode.js'

const origin = await startServer(t, { auth: { tokens: TOKENS }, storage: { backend: 'memory' } })

t.test('an object whose download breaks is a miss, whatever its size', async (t) => {
  const relay = await startRelay(t, origin.url)
  const upstream = { url: relay.url, token: 'write-secret' }
  const [first, second] = [
    await startXcode(t, { upstream: { ...upstream, write: true } }),
    await startXcode(t, { upstream }),
  ]
  const ids = await Promise.all(
    [100 * KIB, 900 * KIB, 3 * MIB].map((bytes) => first.xcode.save(text(bytes))),
  )
  await whenSent(first)
  relay.intercept = async ({ method, url, pass }, response) => {
    if (method !== 'GET' || !url.includes('/cas/')) return false
    const { headers, body } = await pass()
    response.writeHead(200, headers).write(body.subarray(0, -100), () => response.destroy())
    return true
  }
  for (const id of ids)
    t.same([await second.xcode.load(id), await second.xcode.load(id, true)], [undefined, undefined])
  relay.intercept = undefined
  t.equal((await second.xcode.load(ids[2])).data.length, 3 * MIB)
})
