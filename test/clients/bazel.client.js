import { isDeepStrictEqual } from 'node:util'
import t from 'tap'
import { writer } from '../support/api.js'
import { ACTIONS, bazelBuild, needsBazel } from '../support/bazel.js'
import { eventually, sha256, tempDir, writeFiles } from '../support/data.js'
import { documented } from '../support/documented.js'
import { startGrpcHaproxy } from '../support/haproxy.js'
import { spawnServer, startServer } from '../support/servers.js'
import { READ_TOKEN, TOKEN_ENV, WRITE_TOKEN } from '../support/tools.js'

t.test(
  'Bazel fills the cache over HTTP, and a reader hits every action',
  needsBazel(),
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
    t.match(refused.log, /WARNING: Remote Cache: 403/, 'a refusal only warns')
    t.ok((await server.metric('auth_failures_total', { reason: 'scope' })) > 0)
  },
)

t.test(
  'Bazel fills the cache over gRPC, and readers hit over either protocol',
  needsBazel(),
  async (t) => {
    const server = await spawnServer(t, {
      env: { ...TOKEN_ENV, ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0' },
    })
    const grpc = [`--remote_cache=${server.grpcUrl}`, '--remote_instance_name=team/a']
    const first = await bazelBuild(['--remote_instance_name=team/a'], {
      token: WRITE_TOKEN,
      rc: documented('Bazel', server),
    })
    // Two outputs have 4 MB of base64 each.
    t.ok((await server.metric('received_bytes_total')) < 7e6, 'the uploads are compressed')
    t.equal(first.hits, 0)
    t.notMatch(first.log, /WARNING: .*(remote|cache)/i)

    const reader = { token: READ_TOKEN, upload: false }
    const sentBytes = () => server.metric('sent_bytes_total', { kind: 'cas' })
    const minimal = await bazelBuild([...grpc, '--remote_download_minimal'], reader)
    t.equal(minimal.hits, ACTIONS)
    t.ok((await sentBytes()) < 10_000, 'the outputs stay on the server')
    const zstd = await bazelBuild([...grpc, '--remote_cache_compression'], reader)
    t.ok((await sentBytes()) < 7e6, 'the downloads are compressed')
    const http = await bazelBuild([`--remote_cache=${server.url}/team/a`], reader)
    for (const { hits, outputs } of [zstd, http]) t.same([hits, outputs], [ACTIONS, first.outputs])
  },
)

t.test("a pull request hits main's entries, and cannot add to them", needsBazel(), async (t) => {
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
  t.match(attack.log, /WARNING: Remote Cache: 403/)
  t.ok((await server.metric('requests_total', { operation: 'cas_put', code: 403 })) > 0)
  const merged = await bazelBuild(http('main'), { ...changed, token: 'ci' })
  t.equal(merged.hits, ACTIONS - 2, 'main sees none of its results')
  t.notOk(
    [pr, attack].some(({ outputs }) => outputs['/small.txt'] === merged.outputs['/small.txt']),
  )
})

for (const [version, protocol] of [
  [9, 'grpcUrl'],
  [8, 'url'],
]) {
  t.test(
    `Bazel ${version} repairs a broken output by a rebuild, at its ${protocol}`,
    needsBazel(),
    async (t) => {
      const server = await spawnServer(t, { env: { ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0' } })
      // The tool is no declared input, so mending it changes no key.
      const tools = writeFiles(tempDir(), { tool: 'echo broken' })
      const files = { BUILD: `genrule(name = "a", outs = ["out"], cmd = "sh ${tools}/tool > $@")` }
      const build = (...flags) =>
        bazelBuild([`--remote_cache=${server[protocol]}`, ...flags], { version, files })
      await build()
      writeFiles(tools, { tool: 'echo mended' })
      await build('--noremote_accept_cached')
      t.has(await build(), { hits: 1, outputs: { '/out': sha256('mended\n') } })
      t.equal(await server.metric('ac_conflicts_total'), 1)
    },
  )
}

t.test(
  'Bazel extends its leases on outputs that it has not downloaded',
  needsBazel(),
  async (t) => {
    const server = await spawnServer(t, { env: { ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0' } })
    const [signals, rc] = [tempDir(), documented('Bazel', server)]
    const cached = 'genrule(name = "a", outs = ["a.out"], cmd = "echo a > $@")\n'
    await bazelBuild([], { rc, files: { BUILD: cached } })
    const checks = () => server.metric('requests_total', { operation: 'FindMissingBlobs' })
    const before = await checks()
    const wait = `until [ -e ${signals}/go ]; do sleep 0.1; done; touch $@`
    const BUILD = `${cached}genrule(name = "b", outs = ["b.out"], cmd = "${wait}")`
    const flags = ['--remote_download_minimal', '--experimental_remote_cache_ttl=2s']
    const building = bazelBuild(flags, { rc, upload: false, files: { BUILD } })
    await eventually(
      'it asks for the blob',
      async () => (await checks()) > before,
      120_000,
    ).finally(() => writeFiles(signals, { go: '' }))
    t.equal((await building).hits, 1)
  },
)

const REPOSITORY = {
  'MODULE.bazel': 'use_repo_rule("//:random.bzl", "random")(name = "lib")',
  'random.bzl': `
def _random(ctx):
    ctx.execute(["sh", "-c", "head -c 99 /dev/urandom > data"])
    ctx.file("BUILD", 'exports_files(["data"])')
    return ctx.repo_metadata(reproducible = True)

random = repository_rule(implementation = _random)
`,
  BUILD: 'genrule(name = "copy", srcs = ["@lib//:data"], outs = ["copy.txt"], cmd = "cp $< $@")',
}

t.test("Bazel's repository cache hits over gRPC", needsBazel(), async (t) => {
  const server = await spawnServer(t, { env: { ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0' } })
  const options = { startup: ['--experimental_remote_repo_contents_cache'], files: REPOSITORY }
  const build = () => bazelBuild([`--remote_cache=${server.grpcUrl}`], options)
  const first = await build()
  t.has(await build(), { hits: 1, outputs: first.outputs })
})

t.test(
  'Bazel uploads 12,000 outputs over gRPC, and then hits them',
  needsBazel('haproxy'),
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
