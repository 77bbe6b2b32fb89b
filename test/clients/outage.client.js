// The documented set-ups, with a token that may write, against servers that cannot do their job.
import t from 'tap'
import { bazelBuild, needsBazel } from '../support/bazel.js'
import { gradle, metro, moon, nx, rush, sccache, turborepo } from '../support/build-tools.js'
import { CCACHE, compile } from '../support/ccache.js'
import { tempDir, writeFiles } from '../support/data.js'
import { documented, offered } from '../support/documented.js'
import { GOCACHEPROG, goProject, NEEDS_GO } from '../support/go.js'
import { machine } from '../support/nix.js'
import { runCli, spawnServer } from '../support/servers.js'
import { condaTool, needs, WRITE_TOKEN as token } from '../support/tools.js'
import { onFullDisk, stopped, withoutBucket } from '../support/troubles.js'
import { VOLUME_TOOLS } from '../support/volume.js'

// The tools spend much of their time in pauses between tries.
t.jobs = 3

const DERIVATION = `derivation {
  name = "a"; system = builtins.currentSystem; builder = "builtin:buildenv"; derivations = ""; manifest = "/none";
}`

async function nixBuild(server) {
  const dir = writeFiles(tempDir(), { 'default.nix': DERIVATION })
  const settings = { substituters: `${server.url}/kv/nix`, fallback: 'true', sandbox: 'false' }
  const options = Object.entries(settings).flatMap((setting) => ['--option', ...setting])
  const { code, output } = await machine(token).nix('nix-build', dir, '--no-out-link', ...options)
  if (code !== 0) throw new Error(output)
}

async function goBuild({ url }) {
  const { go, env, cwd } = goProject([], {
    GOCACHEPROG,
    ARIA_CACHE_REMOTE: `${url}/go`,
    ARIA_CACHE_AUTH_TOKEN: token,
  })
  // Without a main package, Go does not compile its runtime.
  writeFiles(cwd, { 'main.go': 'package app\n', 'main_test.go': 'package app\n' })
  await go('build')
  return runCli(['flush'], { env })
}

/** Each throws if its build fails. */
const BUILDS = {
  'Bazel 9 over gRPC': [
    needsBazel(),
    (to) => bazelBuild([], { token, rc: documented('Bazel', to) }),
  ],
  'Bazel 8 over HTTP': [
    needsBazel(),
    (to) => bazelBuild([`--remote_cache=${to.url}`], { token, version: 8 }),
  ],
  ccache: [
    needs(CCACHE, 'gcc'),
    (to) => compile(`${to.url}/kv|connect-timeout=5000|bearer-token=${token}`, 1),
  ],
  sccache: [needs(condaTool('sccache'), 'gcc'), (to) => sccache(to, token)],
  Gradle: [needs(condaTool('gradle')), (to) => gradle(to, token)],
  Turborepo: [needs('turbo'), (to) => turborepo(to, token)],
  Nx: [needs('nx'), (to) => nx(to, token)],
  'moon over gRPC': [needs('moon'), (to) => moon(to, token)],
  'moon over HTTP': [needs('moon'), (to) => moon(to, token, { api: 'http' })],
  Rush: [needs('rush'), (to) => rush(to, token)],
  Metro: [needs('metro'), (to) => metro(to, token)],
  Nix: [needs('nix'), nixBuild],
  Go: [NEEDS_GO, goBuild],
}

for (const [state, start, options] of [
  ['is down', stopped, {}],
  ['has a full disk', onFullDisk, needs(...VOLUME_TOOLS)],
  ['has lost its bucket', withoutBucket, {}],
]) {
  t.test(`while the server ${state}`, { ...options, timeout: 600_000 }, async (t) => {
    const server = await start(t)
    for (const [tool, [options, build]] of Object.entries(BUILDS)) {
      t.test(`${tool} builds`, options, async (t) => {
        const before = await server.metric?.('failures_total')
        await t.resolves(build(server))
        if (server.metric)
          t.ok((await server.metric('failures_total')) > before, 'it met the trouble')
      })
    }
  })
}

t.test(
  "the dashboard's own forms build while the server is down",
  needs('metro', condaTool('sccache')),
  async (t) => {
    await t.resolves(metro(stopped(), token, offered('Metro', stopped())))
    await t.resolves(sccache(stopped(), token, offered('sccache', stopped())))
  },
)

t.test('Nx builds, at its first try, what is too large to store', needs('nx'), async (t) => {
  const server = await spawnServer(t, { env: { ARIA_CACHE_STORAGE_MAX_BLOB_SIZE: '64KiB' } })
  await nx(server, token)
  t.equal(await server.metric('failures_total', { cause: 'too-large' }), 1)
})
