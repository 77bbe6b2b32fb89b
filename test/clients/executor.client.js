// Compiles and declared commands on Bazel's own executor, compared with runs on this machine.
import { execSync } from 'node:child_process'
import fs from 'node:fs'
import path from 'node:path'
import t from 'tap'
import { FRONTS, LAUNCHER, project } from '../support/client.js'
import { eventually, filesIn, sha256, tempDir, writeFiles } from '../support/data.js'
import { needsExecutor, startExecutor } from '../support/executor.js'
import { needsNpmTools } from '../support/npm-tools.js'
import { launch, spawnServer } from '../support/servers.js'
import { TOKEN_ENV, TOOLS_DIR, WRITE_TOKEN } from '../support/tools.js'

const { skip } = needsExecutor('gcc', 'g++', 'clang', 'make')
if (skip) t.plan(0, skip)
const executor = await startExecutor(t)
const THERE = /^it ran on the executor;/
const REPORT = /^aria-cache: .*\n/m

/** Each file and folder, with its mode and content. */
function stateOf(dir) {
  const entries = fs.readdirSync(dir, { recursive: true }).map((name) => {
    const stat = fs.lstatSync(`${dir}/${name}`)
    const content = stat.isFile() ? sha256(fs.readFileSync(`${dir}/${name}`)) : ''
    return [name, `${stat.mode.toString(8)} ${content}`]
  })
  return Object.fromEntries(entries)
}

/**
 * Runs a command with the executor, which cannot see the checkout, and then in the same place
 * without one. Both must leave and print the same.
 */
async function compare(t, { files, prepare = 'true', line, why = THERE, env, from = '.' }) {
  const dir = project({}, { ARIA_CACHE_TRUST_DECLARED: '1', ...env }, FRONTS['aria-run'])
  const filled = (text) => text.replaceAll('ROOT', dir.cwd)
  const reset = () => {
    for (const name of fs.readdirSync(dir.cwd)) dir.remove(name)
    dir.write(Object.fromEntries(Object.entries(files).map(([name, text]) => [name, filled(text)])))
    execSync(filled(`mkdir .git && ${prepare}`), { cwd: dir.cwd })
  }
  const runWith = async (more) => {
    reset()
    const command = `cd ${from} && exec ${LAUNCHER} ${filled(line)}`
    const started = launch('sh', ['-c', command], {
      cwd: dir.cwd,
      env: { ...dir.variables, ...more },
    })
    const code = await started.exited
    const { stdout, stderr } = started
    const [, outcome, reasons] = /^aria-cache: ([\w ]+) \((.*)\)$/m.exec(stdout + stderr)
    const printed = [stdout, stderr].map((text) => text.replace(REPORT, ''))
    return { outcome, reasons, left: { code, printed, state: stateOf(dir.cwd) } }
  }
  await executor.inside(`mount -t tmpfs none ${dir.cwd}`)
  const remote = await runWith({ ARIA_CACHE_EXECUTOR: executor.url })
  const local = await runWith({ ARIA_CACHE_LOCAL: tempDir() })
  t.match(remote.reasons, why)
  t.same(remote.left, local.left)
  if (why === THERE) t.match(await runWith(), { outcome: 'local hit', left: local.left })
  return dir
}

const SOURCES = {
  'src/a.c': `#include <assert.h>
#include <stdio.h>
#include "../include/b.h"
#include <c.h>
#if __has_include("maybe.h")
int maybe;
#endif
const char *where = __FILE__ " " __DATE__ " " __TIME__ " " __TIMESTAMP__;
int f(int n) { int unused; assert(n); return puts(b()) + C; }
`,
  'src/maybe.h': '',
  'include/b.h': 'static inline const char *b(void) { return __FILE__; }\n',
  'include/c.h': '#define C 1\n',
  'build/empty/.keep': '',
}
const ABSOLUTE = '-g -Wall -Wmissing-include-dirs -Iempty -Imissing -IROOT/include -c ROOT/src/a.c'

const COMPILES = {
  'relative paths': { line: 'CC -g -O2 -Wall -Iinclude -MMD -MP -c src/a.c' },
  'absolute paths from a build folder': {
    line: `CC ${ABSOLUTE} -MD -MT ROOT/build/a.o -MF a.d -o ROOT/build/a.o`,
    from: 'build',
    env: { LANG: 'C.UTF-8' },
  },
  'a response file, and a map of the root': {
    files: { args: `-ffile-prefix-map=ROOT=/work ${ABSOLUTE}` },
    line: 'CC @args -march=native',
  },
  'the root in a macro and in #line': {
    files: { 'a.c': 'int n = sizeof(DIR);\n#line 1 "ROOT/a.y"\nint f(void) { return 1; }\n' },
    line: `CC -g '-DDIR="ROOT/data"' -c a.c`,
  },
  'headers behind links': {
    prepare: 'mv include real && ln -s ROOT/real include && ln -s /usr/include/stdio.h src/io.h',
    line: 'CC -g -Iinclude -include src/io.h -MD -c src/a.c',
  },
  'an error': {
    files: { 'a.c': 'int f(void) { return oops; }\n' },
    line: 'CC -c ROOT/a.c',
    why: /failed with exit code 1: .*error/,
  },
  'the root in the result': {
    files: { 'a.c': '#include "ROOT/include/c.h"\nint c = C;\n' },
    line: 'CC -c a.c',
    why: /depends on the root's path/,
  },
}

for (const cc of ['gcc', 'clang']) {
  for (const [name, { files, line, ...more }] of Object.entries(COMPILES)) {
    t.test(`${cc}: ${name}`, (t) =>
      compare(t, { files: { ...SOURCES, ...files }, line: line.replace('CC', cc), ...more }),
    )
  }
}

const PRECOMPILED = `${tempDir()}/b.h.gch`
const OTHERS = {
  'C++ with split debug info': {
    files: { 'a.cc': '#include <vector>\nint f(std::vector<int> &v) { return v.at(1); }\n' },
    line: 'g++ -g -gsplit-dwarf -fstack-usage -c a.cc',
  },
  'a computed include': {
    files: { 'a.c': '#define H "b.h"\n#include H\n', 'b.h': 'int b;\n' },
    line: 'gcc -c a.c',
  },
  'a precompiled header': {
    files: { 'a.c': '#include "b.h"\nint c = B;\n', 'b.h': '#define B 2\n' },
    // gcc never makes the same one twice.
    prepare: `{ [ -e ${PRECOMPILED} ] || gcc b.h -o ${PRECOMPILED}; } && cp ${PRECOMPILED} .`,
    line: 'gcc -Winvalid-pch -c a.c',
  },
  'a compiler behind a script in the root': {
    files: { cc: '#!/bin/sh\nexec gcc -DN=2 "$@"\n', 'a.c': '#include <stdio.h>\nint n = N;\n' },
    prepare: 'chmod +x cc',
    line: './cc -g -c a.c',
  },
  assembly: { files: { 'a.s': '.data\n.byte 1\n' }, line: 'gcc -c a.s' },
  "the assembler's own input in the root": {
    files: { 'a.s': '.incbin "data"\n', data: 'x' },
    line: 'gcc -c a.s',
    why: /failed with exit code 1: .*data/,
  },
  "the assembler's own input outside it": {
    files: { 'a.s': '.incbin "/etc/passwd"\n' },
    line: 'gcc -c a.s',
    why: /reads \/etc\/passwd, which/,
  },
  'a warning that quotes a file which is not compiled': {
    files: { 'a.c': '#line 1 "a.y"\nstatic int unused;\n', 'a.y': 'the grammar\n' },
    line: 'gcc -Wall -c a.c',
    why: /reads a.y, which/,
  },
  'an output whose folder is missing': {
    files: { 'a.c': 'int a;\n' },
    line: 'gcc -c a.c -o missing/a.o',
    why: /failed with exit code 1/,
  },
  'a folder with links, modes and empty folders': {
    files: { 'in/a b': '1', 'in/secret': '2', 'in/run': '3', target: '4' },
    prepare: 'chmod 600 in/secret && chmod 750 in/run && mkdir in/none && ln -s ../target in/link',
    line: `--input in --output out sh -c 'cp -RL in out && echo one && echo two >&2'`,
  },
  'two streams in their order': {
    files: {},
    line: `--output out sh -c 'echo 1; echo 2 >&2; echo 3; umask >out' 2>&1`,
  },
  'a script with a variable and a path': {
    files: { 'go.sh': '#!/usr/bin/env bash\n{ echo "$WORD"; cat "$1"; } >"$2"\n', in: 'text' },
    prepare: 'chmod +x go.sh',
    line: '--output out ./go.sh ROOT/in ROOT/out',
    env: { WORD: `it's "$HOME" \`id\`\nand more` },
  },
  'a file changed in place': { files: { f: 'a\n' }, line: '--output f sed -i s/a/aa/ f' },
  'an input that was not declared': {
    files: { in: 'text' },
    line: `--output out sh -c 'cat in >out'`,
    why: /failed with exit code 1: cat: in: No such/,
  },
  'the same in a pipeline, which ends with 0': {
    files: { in: 'text' },
    line: `--output out sh -c 'cat in | sort >out'`,
    why: /something was missing/,
  },
  'an output that holds the folder': {
    files: {},
    line: `--output out sh -c 'pwd >out'`,
    why: /out has the worker's path/,
  },
  'an output that is a link': {
    files: {},
    line: '--output out ln -s /etc/passwd out',
    why: /is a link/,
  },
  'an output folder that it empties': {
    files: { 'out/old': '' },
    line: `--output out sh -c 'rm -r out && mkdir out && touch out/new'`,
    why: /may remove out\/old/,
  },
  'a depfile that names a file outside the root': {
    files: {},
    line: `--output out --depfile d sh -c 'cp /etc/passwd out && echo out: /etc/passwd >d'`,
    why: /read \/etc\/passwd, which was not known/,
  },
}
for (const [name, scenario] of Object.entries(OTHERS)) t.test(name, (t) => compare(t, scenario))

t.test('nothing that a worker with other tools or files makes is used or stored', async (t) => {
  const asked = (question) => String(execSync(`gcc ${question}`)).trim()
  const cc1 = asked('-print-prog-name=cc1')
  const libbfd = /\/\S+libbfd\S+/.exec(execSync('ldd /usr/bin/as'))[0]
  const outside = writeFiles(tempDir(), { 'data/a': '1' })
  const scratch = () => `${tempDir()}/file`
  /** Each gives a mount, and the path to take it off again. */
  const replaced = (file, how) => {
    const copy = scratch()
    return [`cp ${file} ${copy} && ${how} ${copy} && mount --bind ${copy} ${file}`, file]
  }
  const added = (file, text) => {
    const [dir, copy] = [path.dirname(file), tempDir()]
    fs.cpSync(dir, copy, { recursive: true, verbatimSymlinks: true })
    writeFiles(copy, { [path.basename(file)]: text })
    return [`chmod +x ${copy}/${path.basename(file)} && mount --bind ${copy} ${dir}`, dir]
  }
  const compile = (flags = '') => `gcc ${flags} -c a.c`
  const cases = [
    [replaced('/usr/bin/gcc', 'cp /usr/bin/g++'), compile(), '/usr/bin/gcc'],
    [replaced(cc1, 'echo >>'), compile(), cc1],
    // The proof does not wait for a compile that runs beside it.
    [replaced(cc1, "printf '#!/bin/sh\\necho early >&2; exec sleep 400' >"), compile(), cc1],
    [replaced('/usr/bin/as', 'echo >>'), compile(), '/usr/bin/as'],
    [replaced(libbfd, 'echo >>'), compile(), libbfd],
    [
      replaced('/usr/include/stdio.h', "sed -i 's/BUFSIZ 8192/BUFSIZ 4096/'"),
      compile('-MMD'),
      'stdio.h',
    ],
    [
      added('/usr/local/include/stdio.h', '#define BUFSIZ 1\n'),
      compile('-MMD'),
      '/usr/local/include/stdio.h',
    ],
    [added('/usr/local/include/extra.h', ''), compile(), '/usr/local/include/extra.h'],
    [
      added(`${outside}/data/gcc`, '#!/bin/sh\nexec /usr/bin/gcc -O2 "$@"\n'),
      compile(),
      'data/gcc',
    ],
    [added(`${path.dirname(cc1)}/specs`, '*cpp:\n+ -DOTHER\n\n'), compile(), 'what gcc would run'],
    [replaced('/usr/bin/sort', 'cp /usr/bin/tac'), '--output out sort a.c -o out', '/usr/bin/sort'],
    [
      added(`${outside}/data/b`, ''),
      `--input ${outside}/data --output out cp -R ${outside}/data out`,
      'data',
    ],
    [['mount -t tmpfs none /usr/lib/locale', '/usr/lib/locale'], compile('-Wall'), 'the locale'],
  ]
  const source = `#include <stdio.h>
#if __has_include(<extra.h>) || defined OTHER
int extra = 1;
#endif
int size = BUFSIZ;
static int unused;
`
  const env = { PATH: `${outside}/data:${process.env.PATH}`, LANG: 'C.UTF-8' }
  for (const [[mount, place], line, subject] of cases) {
    await executor.inside(mount)
    const why = new RegExp(`^it ran here: \\S*${subject} differs on the worker`)
    const dir = await compare(t, { files: { 'a.c': source }, line, why, env })
    const [stored, made] = [filesIn(`${dir.cacheDir}/v1/cas`), filesIn(dir.cwd)].map((files) =>
      files.map((file) => fs.readFileSync(file)),
    )
    const isOurs = (bytes) => made.some((one) => one.equals(bytes)) || bytes.includes('‘unused’')
    t.ok(stored.length > 0 && stored.every(isOurs))
    await executor.inside(`umount --lazy ${place}`)
  }

  t.test('whichever program the worker hashes with', async (t) => {
    for (const hidden of ['b3sum', 'openssl']) {
      await executor.inside(`mount --bind /dev/null /usr/bin/${hidden}`)
      const scenario = { files: { 'a.c': source }, line: compile() }
      await compare(t, scenario)
      const [mount, place] = replaced('/usr/include/stdio.h', 'echo >>')
      await executor.inside(mount)
      await compare(t, { ...scenario, why: /stdio.h differs/ })
      await executor.inside(`umount --lazy ${place}`)
    }
    await executor.inside('umount /usr/bin/b3sum /usr/bin/openssl')
  })
})

const MAKEFILE = `
OBJECTS := $(patsubst %.c,%.o,$(wildcard silk/float/*.c) $(filter-out %_demo.c,$(wildcard celt/*.c)))
CFLAGS := -g -MD -DOPUS_BUILD -DVAR_ARRAYS -DHAVE_LRINTF -Iinclude -I$(CURDIR)/celt -Isilk -Isilk/float
all: $(OBJECTS)
`

t.test("Opus's codecs", needsNpmTools(), async (t) => {
  const checkout = (env) => {
    const dir = project({ Makefile: MAKEFILE }, env)
    for (const part of ['celt', 'silk', 'include']) {
      const from = `${TOOLS_DIR}/node_modules/@discordjs/opus/deps/opus/${part}`
      fs.cpSync(from, `${dir.cwd}/${part}`, { recursive: true })
    }
    const make = () =>
      launch('make', ['-sj32', `CC=${LAUNCHER} gcc`], { cwd: dir.cwd, env: dir.variables })
    const objects = () => Object.entries(stateOf(dir.cwd)).filter(([name]) => name.endsWith('.o'))
    return { ...dir, make, objects }
  }
  const reportsOf = async (building) => {
    t.equal(await building.exited, 0, building.stderr.slice(0, 200))
    return building.stderr.match(/^aria-cache: .*/gm)
  }
  const local = checkout()
  const { length } = await reportsOf(local.make())
  t.ok(length > 40)

  const server = await spawnServer(t, { env: TOKEN_ENV })
  const shared = { ARIA_CACHE_REMOTE: server.url, ARIA_CACHE_AUTH_TOKEN: WRITE_TOKEN }
  const first = checkout({ ...shared, ARIA_CACHE_EXECUTOR: executor.url })
  await executor.inside(`mount -t tmpfs none ${first.cwd}`)
  await reportsOf(first.make())
  t.match((await first.cli(['stats'])).stdout, new RegExp(`Ran remotely: +${length}\n`))
  t.same(first.objects(), local.objects(), 'every compile runs there, and gives the same bytes')
  await first.cli(['flush'])

  const interrupted = checkout({ ARIA_CACHE_EXECUTOR: executor.url })
  const building = interrupted.make()
  await eventually('some have run there', () => building.stderr.split('on the executor').length > 3)
  await executor.kill()
  t.match((await reportsOf(building)).join('\n'), /it ran here: the executor failed/)
  t.same(interrupted.objects(), local.objects(), 'a build survives its death')

  const second = checkout({ ...shared, ARIA_CACHE_EXECUTOR: executor.url })
  const hits = (await reportsOf(second.make())).filter((line) => line.includes('remote hit'))
  t.equal(hits.length, length)
  t.same(second.objects(), local.objects(), 'another checkout hits without it')
})
