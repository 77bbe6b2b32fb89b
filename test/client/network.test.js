// The client on a network that lets it out only through a proxy.
import t from 'tap'
import { makeCertificate } from '../support/certificate.js'
import { FRONTS, helperOf, project, warningsIn } from '../support/client.js'
import { tempDir } from '../support/data.js'
import { startFarm } from '../support/farm.js'
import { freePort } from '../support/http.js'
import { hidden, startProxy } from '../support/proxy.js'
import { startServer, TOKENS } from '../support/servers.js'

t.jobs = 2

const step = (n) => ['--output', `out${n}`, '--', 'sh', '-c', `echo ${n} >out${n}`]

t.test("one helper serves each caller with that caller's proxy and authorities", async (t) => {
  const { cert, key, tls } = await makeCertificate('cache', tempDir(), ['cache.invalid'])
  const secure = await startServer(t, {
    server: { tls },
    storage: { backend: 'memory' },
    auth: { tokens: TOKENS },
  })
  const [one, other] = [await startProxy(t), await startProxy(t)]
  const own = { XDG_RUNTIME_DIR: tempDir(), ARIA_CACHE_AUTH_TOKEN: 'write-secret' }
  const through = ({ url }, env) =>
    project(
      {},
      { ARIA_CACHE_REMOTE: hidden(secure.url, 'cache'), ...own, https_proxy: url, ...env },
      FRONTS['aria-run'],
    )
  const command = step(1)
  const ci = through(one, { NODE_EXTRA_CA_CERTS: tls.cert_file })
  await ci.run(command)
  t.equal((await ci.cli(['flush'])).stderr, '')
  const { pid } = helperOf(own)
  t.match((await through(one).run(command)).stderr, /unknown authority/)
  const dev = through(other, { SSL_CERT_FILE: 'company.pem' })
  dev.write({ 'company.pem': cert + key })
  t.same([(await dev.run(command)).outcome, other.seen.length], ['remote hit', 1])
  t.equal(helperOf(own).pid, pid)
})

t.test('the executor is reached in the same way, and gets any header', async (t) => {
  const certificate = await makeCertificate('farm', tempDir(), ['farm.invalid'])
  const proxy = await startProxy(t)
  for (const tls of [undefined, certificate]) {
    const farm = await startFarm(t, { tls })
    const dir = project(
      {},
      {
        ARIA_CACHE_EXECUTOR: hidden(farm.url, 'farm'),
        ARIA_CACHE_TRUST_DECLARED: '1',
        ARIA_CACHE_EXECUTOR_HEADERS: 'X-BuildBuddy-API-Key=top=secret, x-list=a,b',
        SSL_CERT_FILE: certificate.tls.cert_file,
        all_proxy: proxy.url,
      },
      FRONTS['aria-run'],
    )
    t.match((await dir.run(step(1))).why, /^it ran on the executor/)
    const sent = farm.calls.map(
      ({ headers }) => `${headers['x-buildbuddy-api-key']} ${headers['x-list']}`,
    )
    t.same([...new Set(sent)], ['top=secret a,b'])
    t.notMatch(String(Buffer.concat([...farm.blobs.values()])), 'secret')

    const all_proxy = `127.0.0.1:${await freePort()}`
    const runs = [await dir.run(step(2), { all_proxy }), await dir.run(step(3), { all_proxy })]
    t.match(warningsIn(runs[0].stderr), [/running commands here: .*\(all_proxy\).*ECONNREFUSED/])
    t.same(warningsIn(runs[1].stderr), [])
  }
})
