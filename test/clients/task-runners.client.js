import t from 'tap'
import { gradle, metro, moon, nx, rush, sccache, turborepo } from '../support/build-tools.js'
import { offered } from '../support/documented.js'
import { spawnServer } from '../support/servers.js'
import { condaTool, needs, READ_TOKEN, TOKEN_ENV, WRITE_TOKEN } from '../support/tools.js'

/** Builds with the write token, then expects a hit with the read-only one. */
async function fillsThenHits(t, server, protocol, buildWith, hitPattern) {
  const first = await buildWith(WRITE_TOKEN)
  t.equal(first.built.length, 3)
  t.notMatch(first.output, hitPattern)
  const second = await buildWith(READ_TOKEN)
  t.match(second.output, hitPattern)
  t.same(second.built, first.built)
  t.ok((await server.metric('hits_total', { protocol })) > 0)
  return first
}

const start = (t, env) => spawnServer(t, { env: { ...TOKEN_ENV, ...env } })

t.test('Gradle', needs(condaTool('gradle'), 'git'), async (t) => {
  const server = await start(t)
  const buildWith = (token) =>
    gradle(server, token, token === READ_TOKEN ? offered('Gradle', server) : undefined)
  await fillsThenHits(t, server, 'kv', buildWith, /:make FROM-CACHE/)
})

t.test('Turborepo, with signed artifacts', needs('turbo', 'git'), async (t) => {
  const server = await start(t)
  const buildWith = (token, env) => turborepo(server, token, env)
  const first = await fillsThenHits(t, server, 'turborepo', buildWith, /cache hit, replaying/)
  for (const more of [
    { TURBO_TEAM: 'other' },
    { TURBO_REMOTE_CACHE_SIGNATURE_KEY: 'x'.repeat(32) },
  ]) {
    t.notSame(
      (await buildWith(READ_TOKEN, more)).built,
      first.built,
      `a miss with ${Object.keys(more)}`,
    )
  }
})

t.test('Nx', needs('nx', 'git'), async (t) => {
  const server = await start(t)
  const buildWith = (token, prefix = '') => nx({ url: server.url + prefix }, token)
  await fillsThenHits(t, server, 'nx', buildWith, /remote cache/)
  t.notMatch(
    (await buildWith(READ_TOKEN, '/other')).output,
    /remote cache/,
    'a refused upload fails no build',
  )
})

for (const [api, compression] of [
  ['http', 'none'],
  ['grpc', 'none'],
  ['grpc', 'zstd'],
]) {
  t.test(`moon over ${api}, with compression ${compression}`, needs('moon', 'git'), async (t) => {
    const server = await start(t, { ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0' })
    const buildWith = (token) => moon(server, token, { api, compression })
    await fillsThenHits(t, server, api, buildWith, /cached from remote/)
  })
}

t.test('Rush', needs('rush', 'git'), async (t) => {
  const server = await start(t)
  const buildWith = (token) => rush(server, token)
  await fillsThenHits(t, server, 'kv', buildWith, /restored from the build cache/)
})

t.test('Metro', needs('metro', 'git'), async (t) => {
  const server = await start(t)
  const buildWith = (token) => metro(server, token)
  const first = await buildWith(WRITE_TOKEN)
  const misses = await server.metric('misses_total')
  t.same((await buildWith(READ_TOKEN)).built, first.built)
  t.same(
    [misses > 2, await server.metric('hits_total'), await server.metric('misses_total')],
    [true, misses, misses],
  )
})

t.test('sccache', needs(condaTool('sccache'), 'gcc', 'git'), async (t) => {
  const server = await start(t)
  const first = await sccache(server, WRITE_TOKEN)
  t.match(first.output, /^Cache misses +1$.*^Cache write errors +0$/ms)
  const second = await sccache(server, READ_TOKEN, offered('sccache', server))
  t.match(second.output, /^Cache hits +1$/m)
  t.same(second.built, first.built)
})
