import t from 'tap'
import { writer } from '../support/api.js'
import { ACTIONS, bazelBuild } from '../support/bazel.js'
import { spawnServer, startServer } from '../support/servers.js'
import { needs, READ_TOKEN, TOKEN_ENV, WRITE_TOKEN } from '../support/tools.js'

t.test(
  'Bazel fills the cache over HTTP, and a reader hits every action',
  needs('bazel'),
  async (t) => {
    const server = await spawnServer(t, { env: TOKEN_ENV })
    const first = await bazelBuild([`--remote_cache=${server.url}/team`], { token: WRITE_TOKEN })
    t.equal(first.hits, 0)
    t.notMatch(first.log, /WARNING: .*(remote|cache)/i)
    t.equal(Object.keys(first.outputs).length, 6)

    const withPassword = server.url.replace('//', `//dev:${READ_TOKEN}@`)
    const second = await bazelBuild([`--remote_cache=${withPassword}/team`], { upload: false })
    t.equal(second.hits, ACTIONS)
    t.same(second.outputs, first.outputs)

    const refused = await bazelBuild([`--remote_cache=${server.url}/other`], { token: READ_TOKEN })
    t.equal(refused.hits, 0)
    t.match(refused.log, /WARNING: Writing to Remote Cache/, 'a refusal only warns')
    t.ok((await server.metric('auth_failures_total', { reason: 'scope' })) > 0)
  },
)

t.test(
  'Bazel fills the cache over gRPC, and readers hit over either protocol',
  needs('bazel'),
  async (t) => {
    const server = await spawnServer(t, {
      env: { ...TOKEN_ENV, ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0' },
    })
    const grpc = [`--remote_cache=${server.grpcUrl}`, '--remote_instance_name=team/a']
    const first = await bazelBuild(grpc, { token: WRITE_TOKEN })
    t.equal(first.hits, 0)
    t.notMatch(first.log, /WARNING: .*(remote|cache)/i)

    const reader = { token: READ_TOKEN, upload: false }
    const sentBytes = () => server.metric('sent_bytes_total', { kind: 'cas' })
    const minimal = await bazelBuild([...grpc, '--remote_download_minimal'], reader)
    t.equal(minimal.hits, ACTIONS)
    t.ok((await sentBytes()) < 10_000, 'the outputs stay on the server')
    for (const flags of [grpc, [`--remote_cache=${server.url}/team/a`]]) {
      const { hits, outputs } = await bazelBuild(flags, reader)
      t.same([hits, outputs], [ACTIONS, first.outputs])
    }
  },
)

t.test("a pull request hits main's entries, and cannot add to them", needs('bazel'), async (t) => {
  const server = await startServer(t, {
    grpc: { listen: '127.0.0.1:0' },
    namespaces: [{ match: 'pr/*', fallback: ['main'] }],
    auth: {
      tokens: [
        writer('ci', { namespaces: ['main'] }),
        writer('pr', { read_namespaces: ['main', 'pr/*'], write_namespaces: ['pr/*'] }),
      ],
    },
  })
  const http = (namespace) => [`--remote_cache=${server.url}/${namespace}`]
  const main = await bazelBuild(http('main'), { token: 'ci' })

  // Its change makes two actions run again, and each run gives other bytes.
  const changed = { token: 'pr', change: 'proposed' }
  const pr = await bazelBuild(http('pr/1'), changed)
  t.equal(pr.hits, ACTIONS - 2)
  t.equal(pr.outputs['/large.bin'], main.outputs['/large.bin'])
  t.notMatch(pr.log, /WARNING: .*(remote|cache)/i)
  const grpc = [`--remote_cache=${server.grpcUrl}`, '--remote_instance_name=pr/1']
  t.has(await bazelBuild(grpc, changed), { hits: ACTIONS, outputs: pr.outputs })

  const attack = await bazelBuild(http('main'), changed)
  t.match(attack.log, /WARNING: Writing to Remote Cache/)
  t.ok((await server.metric('requests_total', { operation: 'cas_put', code: 403 })) > 0)
  const merged = await bazelBuild(http('main'), { ...changed, token: 'ci' })
  t.equal(merged.hits, ACTIONS - 2, 'main sees none of its results')
  t.notOk(
    [pr, attack].some(({ outputs }) => outputs['/small.txt'] === merged.outputs['/small.txt']),
  )
})
