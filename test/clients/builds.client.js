import fs from 'node:fs'
import t from 'tap'
import { BAZEL_VERSIONS, bazelWorkspace, needsBazel } from '../support/bazel.js'
import { buildAt, buildOnce, startRecording } from '../support/build-events.js'
import { filesIn, seeded, sha256, tempDir, writeFiles } from '../support/data.js'
import { documented } from '../support/documented.js'
import { freePort } from '../support/http.js'
import { needsPostgres, startPostgres } from '../support/postgres.js'
import { startS3 } from '../support/s3.js'

/** `first` takes all that changes. `second` and `third` follow from it, and `apart` does not. */
const FILES = {
  'in.txt': 'one\n',
  'tool.sh': '#!/bin/sh\necho tool\n',
  'rules.bzl': `
def _first(ctx):
    out = ctx.actions.declare_file("first.txt")
    ctx.actions.run_shell(
        inputs = [ctx.file.src],
        tools = [ctx.file.tool],
        outputs = [out],
        command = '(cat $1; sh $2; echo $3 $FLAVOUR) > $4',
        arguments = [ctx.file.src.path, ctx.file.tool.path, "-O" + ctx.var.get("level", "0"), out.path],
        use_default_shell_env = True,
        mnemonic = "First",
    )
    return [DefaultInfo(files = depset([out]))]

first = rule(implementation = _first, attrs = {
    "src": attr.label(allow_single_file = True),
    "tool": attr.label(allow_single_file = True, cfg = "exec"),
})

def _copy(ctx):
    out = ctx.actions.declare_file(ctx.label.name + ".txt")
    ctx.actions.run_shell(
        inputs = ctx.files.srcs,
        outputs = [out],
        command = 'echo $0 | /bin/cat - "$@" > ' + out.path,
        arguments = [file.path for file in ctx.files.srcs],
        mnemonic = "Copy",
    )
    return [DefaultInfo(files = depset([out]))]

copy = rule(implementation = _copy, attrs = {"srcs": attr.label_list()})
`,
  BUILD: `
load(":rules.bzl", "copy", "first")
first(name = "first", src = "in.txt", tool = "tool.sh")
copy(name = "second", srcs = [":first"])
copy(name = "third", srcs = [":second"])
copy(name = "apart")
`,
}

/** What real rules do: a tool with runfiles, links, a folder, a parameter file and a genrule. */
const MORE = {
  'more/header.h': 'one\n',
  'more/data.txt': 'one\n',
  'more/run.sh': '#!/bin/sh\ncat $0.runfiles/_main/more/data.txt\n',
  'more/rules.bzl': `
def _link(ctx):
    out = ctx.actions.declare_file(ctx.label.name)
    ctx.actions.symlink(output = out, target_file = ctx.file.src)
    return [DefaultInfo(files = depset([out]), executable = out, runfiles = ctx.runfiles(ctx.files.data))]

link = rule(implementation = _link, attrs = {
    "src": attr.label(allow_single_file = True),
    "data": attr.label_list(allow_files = True),
})

def _folder(ctx):
    out = ctx.actions.declare_directory(ctx.label.name)
    args = ctx.actions.args().add(ctx.var.get("listed", "none"))
    args.use_param_file("%s", use_always = True)
    ctx.actions.run_shell(
        inputs = [ctx.file.src],
        tools = [ctx.attr.tool[DefaultInfo].files_to_run],
        outputs = [out],
        command = "(cat $1 $4; sh $2) > $3/all",
        arguments = [ctx.file.src.path, ctx.attr.tool[DefaultInfo].files_to_run.executable.path, out.path, args],
    )
    return [DefaultInfo(files = depset([out]))]

folder = rule(implementation = _folder, attrs = {
    "src": attr.label(allow_single_file = True),
    "tool": attr.label(cfg = "exec"),
})
`,
  'more/BUILD': `
load(":rules.bzl", "folder", "link")
link(name = "included", src = "header.h")
link(name = "runner", src = "run.sh", data = ["data.txt"])
folder(name = "folder", src = ":included", tool = ":runner")
genrule(name = "packed", srcs = [":folder"], outs = ["packed.txt"], cmd = "cat $</all > $@")
link(name = "linked", src = ":packed")
genrule(name = "last", srcs = [":linked"], outs = ["last.txt"], cmd = "cat $< > $@")
`,
}

const SECRETS = [
  'in-the-environment-4f1c',
  'in-a-header-9b2e',
  'in-an-action-77d0',
  'in-a-url-c3a8',
]
const ENV = {
  DEPLOY_TOKEN: SECRETS[0],
  ACTION_TOKEN: SECRETS[2],
  GIT_URL: `https://ada:${SECRETS[3]}@git.example.com`,
  GITHUB_REF_NAME: 'main',
  GITHUB_SHA: 'c0ffee'.repeat(6),
}

/** The documented flags, under a `--config`, so that Bazel reports them as an expansion. */
function configure({ dir }, cache, events = cache) {
  const rc = `${documented('Bazel', cache)}
build --bes_backend=${events.grpcUrl}
build --bes_results_url=${events.url}/ui/builds/
build --bes_upload_mode=fully_async
build --execution_log_compact_file=bazel-execution-log.zst
build --remote_instance_name=team
`
  writeFiles(dir, { '.bazelrc': rc.replace(/^build /gm, 'build:cache ') })
}

const flagsFor = (token) => [
  ...[
    '--config=cache',
    '--action_env=ACTION_TOKEN',
    `--remote_upload_local_results=${token === 'ci'}`,
  ],
  ...['remote', 'bes'].flatMap((to) => [
    `--${to}_header=Authorization=Bearer ${token}`,
    `--${to}_header=x-secret=${SECRETS[1]}`,
  ]),
]

/** Builds, and resolves to what the server says once it has all of that. */
async function explained(t, workspace, server, token, flags = [], pattern) {
  const { id, code, log } = await workspace.build([...flagsFor(token), ...flags], ENV, pattern)
  if (code !== 0) throw new Error(log)
  t.notMatch(log, /WARNING: .*(remote|cache|upload|BE[PS])/i)
  t.match(log, `/ui/builds/${id}`)
  return buildOnce(server.as(token), id, (one) => one.log && one.isExplained && one.endedMs)
}

const rootsOf = ({ rootCauses }) => rootCauses.map(({ cause, misses }) => ({ ...cause, misses }))

/** Each differs by `word` from all that was built before. */
const CHANGES = {
  'a flag': (word) => ({
    flags: [`--define=level=${word}`],
    cause: { kind: 'arguments', change: 'changed', argument: `-O${word}`, was: /^-O/ },
  }),
  'a variable': (word) => ({
    flags: [`--action_env=FLAVOUR=${word}`],
    cause: { kind: 'environment', variable: 'FLAVOUR' },
  }),
  'a source file': (word) => ({
    files: { 'in.txt': word },
    cause: { kind: 'inputs', change: 'changed', file: 'in.txt' },
  }),
  'a tool': (word) => ({
    files: { 'tool.sh': `echo ${word}` },
    cause: { kind: 'tools', change: 'changed', file: 'tool.sh' },
  }),
}

for (const version of BAZEL_VERSIONS) {
  t.test(`Bazel ${version}`, needsBazel(), async (t) => {
    const workspace = bazelWorkspace(t, version, FILES)
    const dir = tempDir()
    const server = await startRecording(t, {
      storage: { dir, max_size: '32MiB' },
      builds: { max_size: '8MiB' },
    })
    configure(workspace, server)

    await t.test('a first build is recorded whole, and a reader then hits', async (t) => {
      const first = await explained(t, workspace, server, 'ci')
      t.match(first, {
        ...{
          namespace: 'team',
          credential: 'ci',
          tool: new RegExp(`^bazel ${version}`),
          user: /./,
          host: /./,
        },
        ...{ command: 'build //:all', branch: 'main', commit: ENV.GITHUB_SHA },
        ...{ outcome: 'succeeded', hits: 0, misses: 4, log: 'read' },
      })
      t.same(rootsOf(first), [{ kind: 'new', misses: 4 }])
      t.ok(first.uploadedBytes > 0 && first.slowest.length === 4)
      const second = await explained(t, workspace, server, 'team')
      t.has(second, { namespace: 'team', hits: 4, misses: 0, log: 'read', uploadedBytes: 0 })
      t.ok(second.savedMs > 0 && second.downloadedBytes > 0)
    })

    for (const [token, who] of [
      ['team', 'a reader'],
      ['ci', 'a writer'],
    ]) {
      for (const [what, changeBy] of Object.entries(CHANGES)) {
        await t.test(`${what} is the root cause for ${who}`, async (t) => {
          const { flags, files, cause } = changeBy(token)
          writeFiles(workspace.dir, { ...FILES, ...files })
          const build = await explained(t, workspace, server, token, flags)
          t.has(build, { hits: 1, misses: 3, nondeterministicCount: 0 })
          t.match(rootsOf(build), [{ ...cause, misses: 3 }])
          t.equal(build.rootCauseCount, 1)
          const { misses } = await buildAt(server, `${build.id}/misses?target=//:third`)
          t.match(misses, [
            { mnemonic: 'Copy', causes: [{ kind: 'dependency', target: '//:second' }] },
          ])
        })
      }
    }

    await t.test('causes are followed through links, folders and runfiles', async (t) => {
      const rootsAfter = async (token, files, flags) => {
        writeFiles(workspace.dir, { ...MORE, ...files })
        return rootsOf(await explained(t, workspace, server, token, flags, '//more:last'))
      }
      t.same(await rootsAfter('ci'), [{ kind: 'new', misses: 3 }])
      for (const [kind, file] of [
        ['inputs', 'more/header.h'],
        ['tools', 'more/data.txt'],
      ])
        t.same(await rootsAfter('team', { [file]: 'two' }), [
          { kind, change: 'changed', file, misses: 3 },
        ])
      t.match(await rootsAfter('team', {}, ['--define=listed=some']), [
        { kind: 'arguments', file: /params$/, misses: 3 },
      ])
    })

    await t.test("without a log, a writer's Command names a flag", async (t) => {
      writeFiles(workspace.dir, FILES)
      const flags = ['--execution_log_compact_file=', '--bes_backend=', '--define=level=unlogged']
      const { id } = await workspace.build([...flagsFor('ci'), ...flags], ENV)
      t.match(rootsOf(await buildOnce(server, id, (one) => one.isExplained)), [
        { kind: 'inputs', misses: 2 },
        { kind: 'arguments', argument: '-Ounlogged', misses: 1 },
      ])
    })

    await t.test('an eviction is the root cause for both', async (t) => {
      writeFiles(workspace.dir, FILES)
      const has = async () =>
        (await server.head(`/team/cas/${sha256('one\ntool\n-O0\n')}`)).status === 200
      t.ok(await has())
      for (let n = 0; n < 600; n++) await server.upload(seeded(n, 100_000), '/team')
      t.notOk(await has())
      for (const token of ['team', 'ci'])
        t.same(rootsOf(await explained(t, workspace, server, token)), [
          { kind: 'evicted', misses: 4 },
        ])
    })

    await t.test('no secret is in the database', async (t) => {
      const files = filesIn(dir).filter((file) => file.includes('database.sqlite'))
      const stored = Buffer.concat(files.map((file) => fs.readFileSync(file)))
      t.ok(stored.includes('ACTION_TOKEN'))
      t.same(
        [...SECRETS, 'Bearer', 'DEPLOY_TOKEN'].filter((secret) => stored.includes(secret)),
        [],
      )
    })

    if (version === BAZEL_VERSIONS.at(-1)) {
      await t.test('two replicas show one whole build', needsPostgres, async (t) => {
        const [s3, postgres] = await Promise.all([startS3(t), startPostgres(t)])
        const storage = { backend: 's3', s3: await s3.newBucket() }
        const settings = { storage, database: { url: await postgres.newDatabase() } }
        const replicas = [await startRecording(t, settings), await startRecording(t, settings)]
        configure(workspace, ...replicas)
        await explained(t, workspace, replicas[0], 'ci')
        writeFiles(workspace.dir, { 'in.txt': 'replicas' })
        const { id } = await explained(t, workspace, replicas[0], 'ci')
        for (const replica of replicas) {
          const build = await buildOnce(replica, id, (one) => one.isExplained)
          t.has(build, { outcome: 'succeeded', branch: 'main', hits: 1, misses: 3, log: 'read' })
          t.match(rootsOf(build), [{ kind: 'inputs', file: 'in.txt', misses: 3 }])
        }
      })
    }

    await t.test('a good build succeeds while the server is down', async (t) => {
      const address = `127.0.0.1:${await freePort()}`
      configure(workspace, { url: `http://${address}`, grpcUrl: `grpc://${address}` })
      for (const which of ['the first', 'the next, while the events of the first are failing']) {
        const { code, log } = await workspace.build(flagsFor('ci'), ENV)
        t.equal(code, 0, code === 0 ? which : log)
      }
    })
  })
}
