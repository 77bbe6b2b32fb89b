// Another user, with another home and checkout, gets a declared command's result from the server.
import fs from 'node:fs'
import t from 'tap'
import { FRONTS, project } from '../support/client.js'
import { filesIn, sha256, tempDir, writeFiles } from '../support/data.js'
import { ROOT, startServer } from '../support/servers.js'
import { needs } from '../support/tools.js'

const server = await startServer(t, { storage: { backend: 'memory' } })
const MODULES = `${ROOT}node_modules`
const GO = { GOPROXY: 'off', GOTOOLCHAIN: 'local', GOFLAGS: '-buildvcs=false', CGO_ENABLED: '0' }

function installed(name, wanted) {
  const files = fs
    .readdirSync(`${MODULES}/${name}`, { recursive: true })
    .filter((file) => wanted.test(file))
  return Object.fromEntries(
    files.map((file) => [
      `node_modules/${name}/${file}`,
      fs.readFileSync(`${MODULES}/${name}/${file}`),
    ]),
  )
}

/** `edit` is a change to a file that nobody declares. */
const COMMANDS = {
  sh: {
    files: {
      'gen.sh': 'mkdir -p out; t=$(mktemp); sort in/* >"$t"; cat "$t" >out/all; rm "$t"',
      'in/a': 'b\na\n',
    },
    line: '--output out -- sh gen.sh',
    edit: { 'in/b': 'c\n' },
  },
  bash: {
    files: { 'gen.sh': 'for f in in/*; do basename "$f"; done >out', 'in/a': '' },
    line: '--output out -- bash gen.sh',
    edit: { 'in/b': '' },
  },
  node: {
    files: {
      'gen.js': "require('fs').writeFileSync('out', require('dep'))",
      'node_modules/dep/index.js': "module.exports = 'x'",
    },
    line: '--output out -- node gen.js',
    edit: { 'node_modules/dep.js': "module.exports = 'y'" },
  },
  python3: {
    files: {
      'gen.py': "import json, part\njson.dump(part.N, open('out', 'w'))",
      'part.py': 'N = 1',
    },
    line: '--output out -- /usr/bin/python3 -B gen.py',
    edit: { 'part.py': 'N = 2' },
  },
  make: {
    files: {
      Makefile: 'out/a: a.c\n\tmkdir -p out\n\tgcc a.c -o $@\n',
      'a.c': '#include "a.h"\n',
      'a.h': 'int main() {}\n',
    },
    line: '--output out -- make',
    edit: { 'a.h': 'int main() { return 1; }\n' },
  },
  go: {
    files: {
      'go.mod': 'module m\n\ngo 1.19\n',
      'a.go': 'package main\n\nfunc main() { println(1) }\n',
    },
    line: '--output out -- go build -trimpath -o out .',
    edit: { 'b.go': 'package main\n\nfunc init() { println(2) }\n' },
    env: GO,
  },
  bison: {
    files: { 'a.y': "%%\nstart: 'a';\n" },
    line: '--output out -- bison -o out a.y',
    edit: { 'a.y': "%%\nstart: 'b';\n" },
  },
  tsc: {
    tool: 'node',
    files: {
      'tsconfig.json':
        '{ "compilerOptions": { "outDir": "out", "lib": ["es5"] }, "include": ["src"] }',
      'src/a.ts': 'export const a: number = 1\n',
      ...installed(
        'typescript',
        /^(?:package.json|bin\/tsc|lib\/(?:_?tsc.js|lib.(?:es5|decorators.*).d.ts))$/,
      ),
    },
    line: '--output out -- node node_modules/typescript/bin/tsc',
    edit: { 'src/b.ts': 'export const b = 2\n' },
  },
  esbuild: {
    tool: 'node',
    files: { 'a.js': "import './b'", 'b.js': 'console.log(1)' },
    line: `--output out -- ${MODULES}/.bin/esbuild a.js --bundle --log-level=error --outfile=out`,
    edit: { 'b.ts': 'console.log(2)' },
    // It lists each folder above the checkout, so those must have the same names in them.
    isShared: false,
  },
}

function user(name, place, { files, env }, front) {
  const home = writeFiles(`${fs.realpathSync(tempDir())}/${name}`, { 'bin/.keep': '' })
  const variables = {
    ...{
      HOME: home,
      USER: name,
      LOGNAME: name,
      TMPDIR: tempDir(),
      PATH: `${home}/bin:${process.env.PATH}`,
    },
    ...{ ARIA_CACHE_REMOTE: server.url, ...env, ...place.env },
  }
  return project({ '.git/HEAD': '', ...files }, variables, front, `${home}/${place.folder}`)
}

const made = ({ cwd }) =>
  (fs.statSync(`${cwd}/out`).isFile() ? [`${cwd}/out`] : filesIn(`${cwd}/out`)).map((file) => [
    file.slice(cwd.length),
    fs.statSync(file).mode,
    sha256(fs.readFileSync(file)),
  ])

t.jobs = 2
for (const [name, command] of Object.entries(COMMANDS)) {
  const { line, edit, tool = name, isShared = true } = command
  t.test(name, needs('strace', tool), async (t) => {
    const ci = user(
      'runner',
      { folder: 'job', env: { CI: 'true', TERM: 'dumb', GITHUB_RUN_ID: '7' } },
      command,
      FRONTS['aria-cache run'],
    )
    const dev = user(
      'someone',
      { folder: 'src/deep/my copy', env: { TERM: 'xterm', EDITOR: 'vi' } },
      command,
      FRONTS['aria-run'],
    )
    t.match(await ci.run(line), { code: 0, outcome: 'miss', why: /^[^;]*has not run[^;]*$/ })
    await ci.cli(['flush'])
    t.match(await dev.run(line), { code: 0, outcome: isShared ? 'remote hit' : 'miss' })
    t.same(made(dev), made(ci))
    if (!isShared) return

    dev.remove('out')
    dev.write(edit)
    t.match(await dev.run(line), { code: 0, outcome: 'miss' })
    t.notSame(made(dev), made(ci))
  })
}
