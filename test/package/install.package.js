// These tests install from the npm registry, so they are not part of `npm test`.
import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import path from 'node:path'
import t from 'tap'
import { helperOf } from '../support/client.js'
import { filesIn, MIB, tempDir, text, writeFiles } from '../support/data.js'
import { recordsBuildsIn } from '../support/installed-records.js'
import { launch, ROOT, succeed, whenListening } from '../support/servers.js'

/** It stands in for the site from which blake3's install script tries to get a binary. */
const deadEnd = net.createServer((socket) => socket.destroy()).unref()
await once(deadEnd.listen(0, '127.0.0.1'), 'listening')

/** npm needs the user's own settings, less those of the npm that is running this test. */
const env = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^(npm_|ARIA_|INIT_CWD)/.test(name)),
  ),
  BLAKE3_REPO_URL: `https://127.0.0.1:${deadEnd.address().port}`,
  CC: 'false',
  CXX: 'false',
}
const npm = (cwd, ...args) => succeed('npm', [...args, '--prefer-offline'], { cwd, env })

/** The working tree's files as a repository of their own, with nothing installed or built. */
async function freshClone() {
  const { stdout } = await succeed('git', ['ls-files', '-coz', '--exclude-standard'], {
    cwd: ROOT,
    env,
  })
  const cwd = tempDir()
  for (const file of stdout.split('\0').filter((name) => name && fs.existsSync(ROOT + name))) {
    fs.cpSync(ROOT + file, `${cwd}/${file}`)
  }
  const commit = 'git init -q && git add -A && git -c user.name=test -c user.email= commit -qm test'
  await succeed('sh', ['-c', commit], { cwd })
  return cwd
}

async function servesBlobs(t, started) {
  const server = await whenListening(t, started)
  const bytes = text(MIB)
  const { hash } = await server.upload(bytes)
  t.ok((await server.get(`/cas/${hash}`)).body.equals(bytes))
  t.equal(await server.stop(), 0)
}

const PROGRAM = `
import { rmSync } from 'node:fs'
import { createServer, type Server } from 'aria-cache'
import { BuildCache, type RunResult } from 'aria-cache/client'

const server: Server = await createServer({
  server: { listen: '127.0.0.1:0' },
  storage: { dir: 'cache', max_size: '10MiB' },
  log: { level: 'silent' },
})
const response = await fetch(\`\${server.url}/ac/\${'1'.repeat(64)}\`, { method: 'PUT', body: 'x' })
console.log(response.status)
const action = { command: ['cp', 'main.ts', 'copy'], outputs: ['copy'] }
for (const dir of ['one', 'another']) {
  const cache = new BuildCache({ dir, remote: server.url })
  const { outcome }: RunResult = await cache.run(action)
  console.log(outcome, await cache.flush())
  rmSync('copy')
}
await server.close()

// @ts-expect-error: the settings are typed.
export const wrong = () => createServer({ storage: { backend: 'floppy' } })
`

const newProject = () =>
  writeFiles(tempDir(), { 'package.json': '{"type":"module"}', 'main.ts': PROGRAM })

/** Resolves to the folders of the package and of its commands. */
async function installGlobally(cwd, ...args) {
  const prefix = tempDir()
  await npm(cwd, 'install', '--global', '--prefix', prefix, ...args)
  return { root: `${prefix}/lib/node_modules/aria-cache`, bin: `${prefix}/bin` }
}

/** Its commands, and its library in a project that links to it. */
async function worksGlobally(t, { root, bin }) {
  const cwd = newProject()
  fs.mkdirSync(`${cwd}/node_modules`)
  fs.symlinkSync(root, `${cwd}/node_modules/aria-cache`)
  await worksIn(t, cwd, bin)
  const { stdout } = await succeed(process.execPath, await recordsBuildsIn(root, tempDir()))
  t.equal(stdout, 'read\n')
}

async function worksIn(t, cwd, bin) {
  const args = ['serve', '--listen', '127.0.0.1:0']
  await servesBlobs(t, launch(`${bin}/aria-cache`, args))
  const types = ['--typeRoots', `${ROOT}node_modules/@types`, '--types', 'node']
  const options = ['--strict', '--module', 'nodenext', '--target', 'es2022', ...types]
  await succeed(`${ROOT}node_modules/.bin/tsc`, [...options, 'main.ts'], { cwd })
  const { stdout } = await succeed(process.execPath, ['main.js'], { cwd })
  t.equal(stdout, '200\nmiss []\nremote-hit []\n')
  const run = 'run --cache-local=one --cache-stats --output copy -- cp main.ts copy'.split(' ')
  t.match((await succeed(`${bin}/aria-cache`, run, { cwd })).stderr, /local hit/)
  fs.rmSync(`${cwd}/copy`)
  const withHelper = { cwd, env: { XDG_RUNTIME_DIR: tempDir() } }
  t.match((await succeed(`${bin}/aria-run`, run.slice(1), withHelper)).stderr, /local hit/)
  t.ok(helperOf(withHelper.env))
  t.match((await succeed(`${bin}/aria-credential-helper`, ['--help'])).stdout, /^Usage: bazel/)
}

/** Each link in the pages under `root` that leads to no file under it. */
function deadLinksIn(root) {
  const pages = filesIn(root).filter((file) =>
    /^(?!node_modules).*\.md$/.test(path.relative(root, file)),
  )
  const links = pages.flatMap((page) =>
    [...fs.readFileSync(page, 'utf8').matchAll(/\]\((?!\w+:)([^)#\s]+)/g)].map(([, target]) => ({
      page,
      file: path.resolve(path.dirname(page), target),
    })),
  )
  const dead = links.filter(({ file }) => !file.startsWith(`${root}/`) || !fs.existsSync(file))
  return { checked: links.length, dead }
}

const clone = await freshClone()

t.test('it installs globally from a git URL', async (t) =>
  worksGlobally(t, await installGlobally(tempDir(), `git+file://${clone}`)),
)

t.test('it installs globally from `npm pack` in a fresh clone, with no scripts', async (t) => {
  const { stdout } = await npm(clone, 'pack', '--silent', '--omit=dev')
  const installed = await installGlobally(clone, `./${stdout.trim()}`, '--ignore-scripts')
  await worksGlobally(t, installed)
  const { checked, dead } = deadLinksIn(installed.root)
  t.ok(checked > 100)
  t.same(dead, [], 'its docs link only to files that it has')
})

t.test('it installs globally from a clone', async (t) => {
  const { root, bin } = await installGlobally(clone, '.')
  t.equal(fs.realpathSync(root), fs.realpathSync(clone))
  await servesBlobs(t, launch(`${bin}/aria-cache`, ['serve', '--listen', '127.0.0.1:0']))
})

async function starts(t, cwd) {
  const args = ['start', '--', '--listen', '127.0.0.1:0', '--dir', tempDir()]
  const started = launch('npm', args, { cwd, env })
  await Promise.race([
    started.exited,
    new Promise((resolve) =>
      started.child.stdout.on('data', () => /listening/.test(started.stdout) && resolve()),
    ),
  ])
  await servesBlobs(t, started)
}

t.test('`npm start` serves', (t) => starts(t, clone))

// Each of these installs and builds once more, so .ci/run has them only with --all.
t.test('from scratch: `npm start`', async (t) => starts(t, await freshClone()))

t.test('from scratch: `npm install -g .`', async (t) =>
  worksGlobally(t, await installGlobally(await freshClone(), '.')),
)

t.test('from scratch: a git URL as a dependency', async (t) => {
  const cwd = newProject()
  await npm(cwd, 'install', `git+file://${clone}`)
  await worksIn(t, cwd, `${cwd}/node_modules/.bin`)
})
