import fs from 'node:fs'
import t from 'tap'
import { loadConfig } from '../../dist/config/load.js'
import { evictionPolicyOf } from '../../dist/config/schema.js'
import { validateSettings } from '../../dist/config/validate.js'
import { scalarKeys } from '../../dist/config/variables.js'
import { tempDir, writeFiles } from '../support/data.js'
import { ROOT } from '../support/servers.js'

function load(toml, { env = {}, flags, dir = tempDir() } = {}) {
  return loadConfig({ file: `${writeFiles(dir, { 'c.toml': toml })}/c.toml`, env, flags })
}

t.test('the example file gives the defaults, and documents every key', async (t) => {
  const example = fs.readFileSync(`${ROOT}config.example.toml`, 'utf8')
  t.strictSame(load(example), validateSettings({}))
  const everything = load(example.replace(/^# (?=\[|\w+ = )/gm, ''))
  const valueAt = (key) => key.split('.').reduce((table, name) => table?.[name], everything)
  t.same(
    scalarKeys().filter((key) => valueAt(key) === undefined),
    ['auth.login.client_secret', 'upstream.token', 'database.url'],
    'only one of each and its file can be set',
  )
  t.same(
    scalarKeys().filter((key) => !example.includes(`${key.split('.').at(-1)} = `)),
    [],
  )
  t.ok(
    ['token', 'token_file', 'token_sha256'].every((key) =>
      everything.auth.tokens.some((one) => one[key]),
    ),
  )
})

t.test('the defaults are those of the contract', async (t) => {
  const config = validateSettings({})
  t.same(config.server.listen, { host: '127.0.0.1', port: 8080 })
  t.match(config.storage, {
    backend: 'disk',
    max_blob_size: 16 * 2 ** 30,
    ac_conflict: 'keep-first',
  })
  t.same(evictionPolicyOf(config), {
    ...{ maxBytes: 50 * 2 ** 30, highWatermark: 0.95, lowWatermark: 0.85 },
    ...{ intervalMs: 300_000, ttlMs: undefined },
  })
})

t.test('flags beat variables, which beat the file', async (t) => {
  const toml = '[storage]\nmax_size = "1g"'
  const env = { ARIA_CACHE_STORAGE_MAX_SIZE: '2g', ARIA_CACHE_PORT: 'tcp://10.0.0.1:8080' }
  const flags = [{ key: 'storage.max_size', value: '3g', source: '--max-size' }]
  const sizes = [{}, { env }, { env, flags }].map((more) => load(toml, more).storage.max_size)
  t.same(sizes, [2 ** 30, 2 * 2 ** 30, 3 * 2 ** 30])
})

t.test('variables give values of every type, and tokens', async (t) => {
  const config = load('', {
    env: {
      ARIA_CACHE_SERVER_HTTP2: 'true',
      ARIA_CACHE_EVICTION_LOW_WATERMARK: '0.5',
      ARIA_CACHE_EVICTION_TTL: '',
      ARIA_CACHE_STORAGE_DIGESTS: 'sha256',
      ARIA_CACHE_RW_TOKENS: 'a, b,\n',
      ARIA_CACHE_RO_TOKENS: 'c',
    },
  })
  t.same(
    [config.server.http2, config.eviction.low_watermark, config.eviction.ttl],
    [true, 0.5, undefined],
  )
  t.same(config.storage.digests, ['sha256'])
  t.same(
    config.auth.tokens.map(({ token, scopes }) => `${token}:${scopes}`),
    ['a:read,write', 'b:read,write', 'c:read'],
  )
})

t.test('a file saved on Windows works, and its paths start from its folder', async (t) => {
  const dir = tempDir()
  const { storage } = load('\ufeff[storage]\r\nmax_size = "10 GB"\r\ndir = "data"\r\n', { dir })
  t.same([storage.max_size, storage.dir], [1e10, `${dir}/data`])
})

t.test('a mistake is named, with its fix', async (t) => {
  for (const [toml, message] of [
    ['[storage]\nmaxsize = "1g"', /storage\.maxsize \(from .*c\.toml\): unknown key.*max_size/],
    ['[storage]\nmax_size = "10 gigs"', /storage\.max_size.*"10 gigs" is not valid.*"50GiB"/],
    ['[storage]\nmax_size = 50', /at least 1 MiB\. A number without a unit counts bytes/],
    ['[storage]\nmax_size = 10GB', /line 2.*straight quotes/],
    ['[storage]\nbackend = "floppy"', /storage\.backend.*one of "disk"/],
    [
      '[eviction]\nlow_watermark = 0.97',
      /eviction\.low_watermark.*not below eviction\.high_watermark/,
    ],
    ['[eviction]\nhigh_watermark = 95', /eviction\.high_watermark.*at most 1/],
    ['[eviction]\nttl = 30', /eviction\.ttl.*"30d"/],
    ['[auth.tokens]\nname = "x"', /auth\.tokens.*double brackets/],
    ['[[auth.tokens]]\nname = "x"', /auth\.tokens\[0\].*exactly one of token/],
    ['[server.tls]\ncert_file = "a"', /server\.tls\.key_file.*is missing/],
    ['server = 3', /server.*must be a table/],
  ]) {
    t.throws(() => load(toml), message)
  }
  t.throws(
    () => load('', { env: { ARIA_CACHE_SERVER_LISTEN: '80' } }),
    /from ARIA_CACHE_SERVER_LISTEN/,
  )
  t.throws(
    () => loadConfig({ file: '/no/such.toml', env: {} }),
    /such\.toml: there is no such file/,
  )
})

t.test('an error never repeats a token', async (t) => {
  for (const line of [
    'token = "hunter2',
    'token = hunter2',
    'token_sha256 = "hunter2"',
    'tokn = "hunter2"',
  ]) {
    t.throws(() => load(`[[auth.tokens]]\nname = "x"\n${line}`), { message: /^(?![\s\S]*hunter2)/ })
  }
})

t.test('a character that passes for another is named, with its place', async (t) => {
  for (const [toml, cause] of [
    ['[storage]\nmax_size\u00a0= "1GiB"', /line 2.*Column 9 has a no-break space \(U\+00A0\)/],
    ['[log]\nlevel = "info"\u202f# why', /Column 15 has a no-break space/],
    ['\u200b[log]', /an invisible character \(U\+200B\)/],
    ['[log]\n\u3000level = "info"', /an unusual space/],
    ['[log]\nlevel = \u201cinfo\u201d', /a curly quote/],
    ['[log]\nlevel = info # a\u00a0b', /straight quotes: max_size/],
  ]) {
    t.throws(() => load(toml), cause)
  }
})

t.test("what is wrong with a token's name is said, and nothing else", async (t) => {
  for (const [name, cause] of [
    ['', 'cannot be empty'],
    ['a\nb', 'must be one line, without control characters'],
    ['é'.repeat(61), 'must be at most 60 characters'],
  ]) {
    const settings = { auth: { tokens: [{ name, token: 'secret' }] } }
    t.throws(() => validateSettings(settings), new RegExp(`^auth.tokens.0..name: ${cause}.$`))
  }
})
