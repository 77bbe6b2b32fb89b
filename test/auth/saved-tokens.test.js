import t from 'tap'
import { tokensInVariables } from '../../dist/config/token-variables.js'
import { upstream, upstreamToken } from '../../dist/config/upstream-schema.js'
import { tempDir, writeFiles } from '../support/data.js'
import { startServer } from '../support/servers.js'

const fileWith = (content) => `${writeFiles(tempDir(), { token: content })}/token`
const start = (t, auth) => startServer(t, { storage: { backend: 'memory' }, auth })
const upstreamWith = (settings) =>
  upstreamToken(upstream.parse({ url: 'http://127.0.0.1:1', ...settings }))

t.test('quotes around a token are not part of it', async (t) => {
  const saved = {
    a: '"a"\n',
    b: "'b'",
    c: Buffer.from('\uFEFF"c" \r\n', 'utf16le'),
    d: `'"d"'`,
    'e"e==': 'e"e==',
  }
  const server = await start(t, {
    tokens: [
      ...Object.values(saved).map((one, at) => ({ name: `n${at}`, token_file: fileWith(one) })),
      { name: 'inline', token: '"f"' },
    ],
    tokens_dir: writeFiles(tempDir(), { ARIA_CACHE_RO_TOKENS: '"g,h"\r\n' }),
  })
  for (const token of [...Object.keys(saved), ...'fgh']) {
    t.equal((await server.as(token).get('/kv/a')).status, 404, token)
  }
  for (const [token, content] of Object.entries(saved)) {
    t.equal(upstreamWith({ token_file: fileWith(content) }), token)
  }
  t.equal(upstreamWith({ token: ' "a" ' }), 'a')
})

t.test('a list may have them around itself, its lines or its tokens', async (t) => {
  for (const list of ['"a,b,c"', `"a", 'b',"c",""`, '"a,b"\n"c"\n', '"a\nb\nc"']) {
    const tokens = tokensInVariables({ ARIA_CACHE_RW_TOKENS: list }).map(({ token }) => token)
    t.same(tokens, ['a', 'b', 'c'], list)
  }
})

t.test('what no client would send is refused with the cause', async (t) => {
  for (const [content, cause] of [
    ['""', /is empty/],
    ['"secret', /stray quote/],
    ['"secret",', /stray quote/],
    [`'secret"`, /stray quote/],
    ['\\"secret\\"', /stray quote/],
    ['“secret”', /non-ASCII/],
    ['Bearer secret', /has spaces/],
    ['CACHE_TOKEN="secret"', /name of a variable/],
  ]) {
    const token_file = fileWith(content)
    await t.rejects(start(t, { tokens: [{ name: 'ci', token_file }] }), cause)
    t.throws(() => upstreamWith({ token_file }), cause)
  }
  const tokens_dir = writeFiles(tempDir(), { ARIA_CACHE_RW_TOKENS: '["a","b"]' })
  await t.rejects(start(t, { tokens_dir }), /"env-rw-1": token .* stray quote/)
})
