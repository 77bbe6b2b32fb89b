import t from 'tap'
import { eventually } from '../support/data.js'
import { startServer, TOKENS } from '../support/servers.js'

const narinfo = (url, more = '') =>
  `StorePath: /nix/store/abc-x\nURL: ${url}\nCompression: xz\n${more}`
const statusesOf = async (client, path) => [
  (await client.get(path)).status,
  (await client.head(path)).status,
]

t.test('a .narinfo is a hit only with its archive', async (t) => {
  const server = await startServer(t, {
    storage: { backend: 'memory' },
    namespaces: [{ match: 'pr', fallback: [''] }],
  })
  for (const base of ['/kv', '/kv/nix/cache', '/pr/kv/nix']) {
    const text = narinfo('nar/a%2Bb.nar.xz?hash=1', 'FileSize: 7\n')
    await server.put(`${base}/abc.narinfo`, text)
    t.same(await statusesOf(server, `${base}/abc.narinfo`), [404, 404])
    const archive = `${base.replace('/pr', '')}/nar/a+b.nar.xz`
    await server.put(archive, 'short')
    t.same(await statusesOf(server, `${base}/abc.narinfo`), [404, 404])
    await server.put(archive, 'archive')
    t.same(await statusesOf(server, `${base}/abc.narinfo`), [200, 200])
    t.equal((await server.get(`${base}/abc.narinfo`)).text, text)
  }
  t.same([await server.metric('hits_total'), await server.metric('misses_total')], [9, 12])
  for (const other of [
    'anything',
    narinfo('https://elsewhere.example/a.nar'),
    narinfo('../a.nar'),
  ]) {
    await server.put('/kv/other.narinfo', other)
    t.equal((await server.get('/kv/other.narinfo')).text, other)
  }
})

t.test('a hit counts as a use of the archive', async (t) => {
  const server = await startServer(t, {
    storage: { backend: 'memory' },
    eviction: { ttl: '1s', interval: '20ms' },
  })
  for (const name of ['used', 'unused']) await server.put(`/kv/${name}.nar`, 'archive')
  await server.put('/kv/a.narinfo', narinfo('used.nar'))
  await eventually('an entry expires', async () => {
    await server.head('/kv/a.narinfo')
    return server.metric('evictions_total')
  })
  t.same(
    [(await server.get('/kv/used.nar')).status, (await server.get('/kv/unused.nar')).status],
    [200, 404],
  )
})

t.test(
  'nix-cache-info is answered when none is stored, unless Nix can store its own',
  async (t) => {
    const server = await startServer(t, {
      storage: { backend: 'memory' },
      auth: { tokens: TOKENS },
    })
    const [path, headers] = ['/team/kv/nix/nix-cache-info', { 'user-agent': 'curl/8 Nix/2.8.0' }]
    const [dev, ci] = [server.as('read-secret'), server.as('write-secret')]
    t.match(await dev.get(path, { headers }), { status: 200, text: /^StoreDir: \/nix\/store$/m })
    t.same([await statusesOf(ci, path), (await server.get(path)).status], [[200, 200], 401])
    t.equal((await ci.get(path, { headers })).status, 404)
    const upstream = { url: server.url, token: 'read-secret' }
    const edge = await startServer(t, { storage: { backend: 'memory' }, upstream })
    t.equal((await edge.get(path)).status, 200)
    await ci.put(path, 'StoreDir: /opt/store\n')
    for (const client of [dev, edge])
      t.equal((await client.get(path)).text, 'StoreDir: /opt/store\n')
  },
)

t.test('Nix gets an archive in a form that it can resume', async (t) => {
  const server = await startServer(t, { storage: { backend: 'memory' } })
  const formOf = async (path, agent) => {
    await server.put(path, 'archive')
    const sent = { 'user-agent': agent, 'accept-encoding': 'br, zstd' }
    const { headers } = await server.get(path, { headers: sent })
    return [headers['accept-ranges'], headers['content-encoding']]
  }
  for (const path of ['/kv/nar/a.nar', '/kv/nar/a.nar.xz']) {
    t.same(await formOf(path, 'curl/8 Nix/2.32.0'), ['bytes', undefined])
    t.same(await formOf(path, 'curl/8'), [undefined, 'zstd'])
  }
})
