import { isDeepStrictEqual } from 'node:util'
import t from 'tap'
import { writer } from '../support/api.js'
import { ACTIONS, bazelBuild } from '../support/bazel.js'
import { startGrpcHaproxy } from '../support/haproxy.js'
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

t.test(
  'Bazel uploads 12,000 outputs over gRPC, and then hits them',
  needs('bazel', 'haproxy'),
  async (t) => {
    const server = await spawnServer(t, {
      env: { ...TOKEN_ENV, ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0' },
    })
    const BUILD = `
[genrule(
    name = "many%d" % n,
    outs = ["%d/%s" % (n, 1000 + at) for at in range(1000)],
    cmd = "head -c 4096000 /dev/urandom | split -b 4096 -a 4 --numeric-suffixes=1000 - $(@D)/%d/" % n,
) for n in range(12)]
`
    const files = { BUILD }
    const first = await bazelBuild([`--remote_cache=${server.grpcUrl}`], {
      token: WRITE_TOKEN,
      files,
    })
    t.same([first.hits, new Set(Object.values(first.outputs)).size], [0, 12_000])
    t.notMatch(first.log, /WARNING: .*(remote|cache)/i)

    // Debian's Bazel cannot speak gRPC over TLS.
    const proxied = await startGrpcHaproxy(t, server.grpcUrl)
    for (const flags of [
      [`--remote_cache=${server.grpcUrl}`, '--grpc_keepalive_time=10s'],
      [`--remote_cache=${proxied}`],
    ]) {
      const { hits, outputs } = await bazelBuild(flags, { token: READ_TOKEN, upload: false, files })
      t.ok(hits === 12 && isDeepStrictEqual(outputs, first.outputs), flags[0])
    }
    const calls = (labels) => server.metric('requests_total', { protocol: 'grpc', ...labels })
    t.ok((await calls({ operation: 'Write', code: 'OK' })) >= 12_000)
    t.equal((await calls({ code: 'OK' })) + (await calls({ code: 'NOT_FOUND' })), await calls())
    t.equal(await server.metric('connections_ended_total'), 0)
  },
)
