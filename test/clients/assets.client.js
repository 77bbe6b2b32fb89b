import { execFileSync } from 'node:child_process'
import { gzipSync } from 'node:zlib'
import t from 'tap'
import { redirectTo, sriOf, startOrigin } from '../support/assets.js'
import { bazelBuild, needsBazel } from '../support/bazel.js'
import { makeCertificate } from '../support/certificate.js'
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

async function start(t, ...allowed) {
  const [origin, mirror, outside] = await Promise.all(
    [1, 2, 3].map(() => startOrigin(t, { '/lib.tar.gz': archive })),
  )
  const settings = {
    grpc: { listen: '127.0.0.1:0' },
    auth: { tokens: TOKENS },
    assets: { allow: [`${origin.url}/*`, mirror.url, ...allowed] },
  }
  return { origin, mirror, outside, server: await startServer(t, settings) }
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

t.test('what Bazel downloads by itself, a reader downloads through us', needsBazel(), async (t) => {
  const { cert, key, tls } = await makeCertificate()
  const secure = await startOrigin(t, { '/unchecked': 'any' }, { cert, key })
  process.env.SSL_CERT_FILE = tls.cert_file
  const { origin, mirror, server } = await start(t, secure.url)
  const files = {}
  const asked = new Set()
  const isFirst = ({ url }) => !asked.has(url) && asked.add(url)
  const coded = (coding, bytes) => (response) =>
    response.writeHead(200, { 'content-encoding': coding }).end(bytes)
  const FILES = {
    flaky: (bytes) => (response, request) =>
      isFirst(request) ? response.writeHead(502).end() : response.end(bytes),
    zipped: (bytes) => coded('gzip', gzipSync(bytes)),
    unknown: (bytes) => coded('br', bytes),
    accepted(bytes) {
      mirror.files['/there'] = (response, { headers }) =>
        response.end(headers.accept === 'application/x-file' ? bytes : 'a page')
      return redirectTo(`${mirror.url}/there`)
    },
    resumed:
      (bytes) =>
      (response, { headers }) => {
        if (headers.range)
          return response
            .writeHead(206, { 'content-range': 'bytes 9-98/99' })
            .end(bytes.subarray(9))
        response.writeHead(200, { 'accept-ranges': 'bytes', 'content-length': 99 })
        response.write(bytes.subarray(0, 9), () => response.socket.end())
      },
    sha1: (bytes) => bytes,
  }
  const lines = Object.entries(FILES).map(([name, serve]) => {
    files[name] = text(99)
    origin.files[`/${name}`] = serve(files[name])
    const integrity = sriOf(files[name], name === 'sha1' ? name : 'sha256')
    return `    ctx.download("${origin.url}/${name}", "${name}", integrity = "${integrity}", headers = {"Accept": "application/x-file"})`
  })
  origin.files['/tarball'] = coded('x-gzip', archive)
  const workspace = {
    'MODULE.bazel': 'use_repo_rule("//:fetch.bzl", "fetch")(name = "lib")',
    'fetch.bzl': `def _fetch(ctx):
    ctx.download_and_extract("${origin.url}/tarball", type = "tar.gz", sha256 = "${sha256(archive)}")
${lines.join('\n')}
    ctx.file("BUILD", 'filegroup(name = "all", srcs = ${JSON.stringify(['data', ...Object.keys(files)])}, visibility = ["//visibility:public"])')

fetch = repository_rule(implementation = _fetch)`,
    BUILD:
      'genrule(name = "join", srcs = ["@lib//:all"], outs = ["all.txt"], cmd = "cat $(SRCS) > $@")',
  }
  const wanted = { '/all.txt': sha256(Buffer.concat([content, ...Object.values(files)])) }
  t.same((await bazelBuild([], { files: workspace })).outputs, wanted, 'alone')
  asked.clear()
  // Bazel wants TLS for this one, and does not know our authority.
  workspace['fetch.bzl'] = workspace['fetch.bzl'].replace(
    '\n',
    `\n    ctx.download("${secure.url}/unchecked", "unchecked")\n`,
  )
  origin.requests.length = 0
  const flags = [
    `--remote_cache=${server.grpcUrl}`,
    `--experimental_remote_downloader=${server.grpcUrl}`,
  ]
  const through = await bazelBuild(flags, { files: workspace, token: 'read-secret', upload: false })
  t.same([through.outputs, secure.requests.length], [wanted, 1])
  t.ok(origin.requests.every(({ headers }) => headers['user-agent'].startsWith('aria-cache')))
})
