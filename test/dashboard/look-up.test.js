import t from 'tap'
import { ADMIN, writer } from '../support/api.js'
import { IN_MEMORY, startServer } from '../support/servers.js'

t.test('a look-up takes what people copy, within their namespaces', async (t) => {
  const lead = { name: 'lead', token: 'lead', scopes: ['admin'], namespaces: [''] }
  const server = await startServer(t, {
    storage: IN_MEMORY,
    server: { base_path: '/cache' },
    auth: { tokens: [writer('ci'), ADMIN, lead] },
  })
  const [one, two] = ['1', '2'].map((digit) => 'abcdef0123'.padEnd(64, digit))
  for (const path of [
    'kv/dir/file.txt',
    'kv/kv/a',
    'kv/a',
    'team/kv/a%20b',
    `ac/${one}`,
    `ac/${two}`,
  ])
    await server.as('ci').put(`/${path}`, 'value')
  async function lookUp(query, token = ADMIN.token) {
    const { status, text } = await server
      .as(token)
      .get(`/api/v1/entries?${new URLSearchParams(query)}`)
    if (status !== 200) return status
    const [{ namespace, kind, key }] = JSON.parse(text).entries
    return `${namespace}:${kind}:${key}`
  }
  for (const [query, found, token] of [
    [{ key: '/kv/dir/file.txt' }, ':kv:dir/file.txt'],
    [{ key: 'dir/file.txt', namespace: '(default)' }, ':kv:dir/file.txt', 'lead'],
    [{ key: 'kv/a' }, ':kv:kv/a'],
    [{ key: '/kv/a b', namespace: 'team' }, 'team:kv:a b'],
    [{ key: 'https://example.com/cache/team/kv/a%20b' }, 'team:kv:a b'],
    [{ key: `/ac/${one}` }, `:ac:${one}`],
    [{ key: 'ABCDEF012322…', namespace: '(default)' }, `:ac:${two}`],
    [{ key: 'abcdef01' }, 400],
    [{ key: 'abcdef012333' }, 404],
    [{ key: '/team/kv/a b' }, 404, 'lead'],
    [{ key: '/kv/a b', namespace: 'team' }, 403, 'lead'],
  ])
    t.equal(await lookUp(query, token), found, JSON.stringify(query))
})
