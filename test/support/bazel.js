import { randomUUID } from 'node:crypto'
import fs from 'node:fs'
import { filesIn, sha256, tempDir, writeFiles } from './data.js'
import { run, succeed } from './servers.js'
import { condaTool, needs } from './tools.js'

export const BAZEL_VERSIONS = [8, 9]
const bazel = (version) => condaTool(`bazel-${version}`)
export const needsBazel = (...more) => needs(...BAZEL_VERSIONS.map(bazel), ...more)

/** A build this short is over before the JVM's better compiler pays off. */
const QUICK_JVM = ['--host_jvm_args=-XX:TieredStopAtLevel=1']

/** Each action writes random bytes, so equal outputs can only have come from the cache. */
const WORKSPACE = {
  'MODULE.bazel': '',
  'rules.bzl': `
def _folder(ctx):
    out = ctx.actions.declare_directory(ctx.label.name)
    ctx.actions.run_shell(
        outputs = [out],
        command = "mkdir -p $1/deep && head -c 99 /dev/urandom | tee $1/a > $1/deep/b",
        arguments = [out.path],
    )
    return [DefaultInfo(files = depset([out]))]

folder = rule(implementation = _folder)
`,
  BUILD: `
load(":rules.bzl", "folder")
folder(name = "folder")
genrule(name = "small", outs = ["small.txt"], cmd = "echo building; head -c 50 /dev/urandom > $@")
genrule(name = "empty", outs = ["empty.txt"], cmd = "touch $@")
genrule(name = "large", outs = ["large.bin"], cmd = "head -c 3000000 /dev/urandom | base64 > $@")
genrule(name = "joined", srcs = [":small", ":large"], outs = ["joined.bin"], cmd = "cat $(SRCS) > $@")
`,
}

export const ACTIONS = 5

/**
 * Builds the workspace from nothing. Resolves to its log, its remote hits and its outputs. A
 * `change` is a word that makes two actions differ. It throws if the build fails.
 */
export async function bazelBuild(
  flags,
  { version = 9, token, upload = true, change = 'building', files, startup = [], rc = '' } = {},
) {
  const cwd = writeFiles(tempDir(), {
    ...WORKSPACE,
    BUILD: WORKSPACE.BUILD.replace('building', change),
    '.bazelrc': rc,
    ...files,
  })
  const { stderr: log } = await succeed(
    bazel(version),
    [
      ...['--batch', '--nohome_rc', `--output_user_root=${tempDir()}`, ...QUICK_JVM, ...startup],
      ...['build', '//:all'],
      ...['--spawn_strategy=local', `--remote_upload_local_results=${upload}`, ...flags],
      ...(token ? [`--remote_header=Authorization=Bearer ${token}`] : []),
    ],
    { cwd },
  )
  const bin = fs.realpathSync(`${cwd}/bazel-bin`)
  const outputs = filesIn(bin).map((file) => [
    file.slice(bin.length),
    sha256(fs.readFileSync(file)),
  ])
  const hits = Number(/(\d+) remote cache hit/.exec(log)?.[1] ?? 0)
  return { log, hits, outputs: Object.fromEntries(outputs) }
}

/** A workspace whose Bazel server stays up between builds, until the test ends. */
export function bazelWorkspace(t, version, files) {
  const dir = writeFiles(tempDir(), { 'MODULE.bazel': '', ...files })
  const startup = [
    '--nohome_rc',
    `--output_user_root=${tempDir()}`,
    '--max_idle_secs=120',
    ...QUICK_JVM,
  ]
  const call = (args, env) => run(bazel(version), [...startup, ...args], { cwd: dir, env })
  t.teardown(() => call(['shutdown']))
  return {
    dir,
    /** Builds from nothing, as on a fresh machine. Resolves to its id, exit code and log. */
    async build(flags, env, pattern = '//:all') {
      const id = randomUUID()
      await call(['clean'], env)
      const args = ['build', pattern, '--spawn_strategy=local', `--invocation_id=${id}`, ...flags]
      const { code, stderr: log } = await call(args, env)
      return { id, code, log }
    },
  }
}
