import t from 'tap'
import { tempDir } from '../support/data.js'
import { clientOf } from '../support/http.js'
import { startNginx } from '../support/nginx.js'
import { startServer, TOKENS } from '../support/servers.js'
import { needs } from '../support/tools.js'

const USUAL = 'proxy_http_version 1.1; proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for;'

/** The statuses of a write, a purge and a probe. */
async function throughNginx(t, settings, directives, token) {
  const { url } = await startServer(t, { storage: { backend: 'memory' }, ...settings })
  const target = url.startsWith('unix:') ? `http://${url}:` : url
  const nginx = await startNginx(t, `location / { proxy_pass ${target}; ${directives} }`)
  const client = clientOf(nginx.url, { token })
  const answers = [
    await client.put('/kv/a', 'x'),
    await client.send('POST', '/api/v1/purge', { body: '{"namespace":"*"}' }),
    await client.get('/readyz'),
  ]
  return answers.map(({ status }) => status)
}

t.test('behind nginx, a server without tokens answers only probes', needs('nginx'), async (t) => {
  for (const directives of ['', USUAL]) {
    for (const listen of ['127.0.0.1:0', `unix:${tempDir()}/http`]) {
      t.same(await throughNginx(t, { server: { listen } }, directives), [403, 403, 200], listen)
    }
  }
})

t.test('behind a bare proxy_pass, tokens and auth.anonymous hold', needs('nginx'), async (t) => {
  t.same(await throughNginx(t, { auth: { tokens: TOKENS } }, '', 'write-secret'), [200, 403, 200])
  t.same(await throughNginx(t, { auth: { anonymous: 'read-write' } }, ''), [200, 401, 200])
})
