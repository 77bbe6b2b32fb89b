import { execFileSync } from 'node:child_process'
import t from 'tap'
import { startOrigin } from '../support/assets.js'
import { bazelBuild, needsBazel } from '../support/bazel.js'
import { sha256, tempDir, text, writeFiles } from '../support/data.js'
import { startServer, TOKENS } from '../support/servers.js'

t.jobs = 2

const content = text(600_000)
const archive = execFileSync('tar', [
  '-czf-',
  '-C',
  writeFiles(tempDir(), { data: content, BUILD: 'exports_files(["data"])' }),
  '.',
])

/** A build, on a clean machine, that copies a file of the archive. */
function build({ grpcUrl }, url, token) {
  const files = {
    'MODULE.bazel': `http_archive = use_repo_rule("@bazel_tools//tools/build_defs/repo:http.bzl", "http_archive")
http_archive(name = "lib", urls = ["${url}"], sha256 = "${sha256(archive)}")`,
    BUILD: 'genrule(name = "copy", srcs = ["@lib//:data"], outs = ["copy.txt"], cmd = "cp $< $@")',
  }
  const flags = [`--remote_cache=${grpcUrl}`, `--experimental_remote_downloader=${grpcUrl}`]
  return bazelBuild(flags, { token, files, upload: false })
}

async function start(t) {
  const [origin, outside] = await Promise.all(
    [1, 2].map(() => startOrigin(t, { '/lib.tar.gz': archive })),
  )
  const settings = {
    grpc: { listen: '127.0.0.1:0' },
    auth: { tokens: TOKENS },
    assets: { allow: [`${origin.url}/*`] },
  }
  return { origin, outside, server: await startServer(t, settings) }
}

t.test(
  'Bazel fetches an archive through us, and again with its origin stopped',
  needsBazel(),
  async (t) => {
    const { origin, server } = await start(t)
    const first = await build(server, `${origin.url}/lib.tar.gz`, 'read-secret')
    t.match(origin.requests, [{ headers: { 'user-agent': /^aria-cache/ } }])
    origin.stop()
    const second = await build(server, `${origin.url}/lib.tar.gz`, 'read-secret')
    t.same([first.outputs, second.outputs], Array(2).fill({ '/copy.txt': sha256(content) }))
  },
)

t.test(
  'an origin outside the list gets no request, and a failure is no empty file',
  needsBazel(),
  async (t) => {
    const { origin, outside, server } = await start(t)
    await t.rejects(
      build(server, `${outside.url}/lib.tar.gz`, 'write-secret'),
      /assets\.allow does not admit/,
    )
    t.same(outside.requests, [])
    await t.rejects(build(server, `${origin.url}/gone.tar.gz`, 'write-secret'), /NOT_FOUND.*404/)
  },
)
