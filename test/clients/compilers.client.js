import fs from 'node:fs'
import t from 'tap'
import { BIN, project } from '../support/client.js'
import { filesIn, flipBit } from '../support/data.js'
import { needsNpmTools } from '../support/npm-tools.js'
import { spawnServer, succeed } from '../support/servers.js'
import { needs, READ_TOKEN, TOKEN_ENV, TOOLS_DIR, WRITE_TOKEN } from '../support/tools.js'

const FILES = {
  'main.c': `#include <stdio.h>
#include "outer.h"
#include <pick.h>
#if __has_include("extra.h")
int extra;
#endif
#warning shown again
const char *where = __FILE__ " " __DATE__ " " __TIME__ " " __TIMESTAMP__;
int value = INNER + PICK + FROM_ARGS;
`,
  'outer.h': '#include "deep/inner.h"\n',
  'deep/inner.h': '#define INNER 1\n',
  'a/pick.h': '#define PICK 1\n',
  'b/pick.h': '#define PICK 2\n',
  args: '@more',
  more: '-DFROM_ARGS=1',
}

for (const cc of ['gcc', 'clang']) {
  t.test(`with ${cc}, only a real change misses`, needs(cc), async (t) => {
    const dir = project(FILES)
    let line = `-- ${cc} -g -O2 -Ifirst -Ia -Ib @args -c main.c`
    /** It builds twice, so that the next change meets a memoised scan. */
    const missesWith = async (reason, env) => {
      await dir.settled()
      t.match(await dir.run(line, env), { code: 0, outcome: 'miss', why: reason })
      t.match(await dir.run(line, env), { outcome: 'local hit', stderr: /shown again/ })
    }
    await missesWith(/not run in this folder/)
    t.ok(dir.read('main.o').includes('main.c Jan  1 1980 00:00:00 Tue Jan  1 00:00:00 1980'))
    for (const name of ['main.c', 'deep/inner.h']) fs.utimesSync(`${dir.cwd}/${name}`, 5, 5)
    t.equal((await dir.run(line)).outcome, 'local hit')

    line = line.replace('-O2', '-O3')
    await missesWith('flag -O3 added; flag -O2 removed')
    line = line.replace('-Ia -Ib', '-Ib -Ia')
    await missesWith('the order of the arguments changed')
    for (const [files, reason] of [
      [{ 'deep/inner.h': '#define INNER 2\n' }, 'deep/inner.h changed'],
      [{ more: '-DFROM_ARGS=2' }, 'more changed'],
      [{ 'first/pick.h': '#define PICK 3\n' }, 'first/pick.h added'],
      [{ 'first/stdio.h': '' }, 'first/stdio.h added'],
      [{ 'extra.h': '' }, 'extra.h added'],
    ]) {
      dir.write(files)
      await missesWith(reason)
    }

    const object = dir.read('main.o')
    for (const file of filesIn(`${dir.cacheDir}/v1/cas`)) flipBit(file, 3)
    await missesWith('evicted')
    t.ok(dir.read('main.o').equals(object))
    t.notMatch((await dir.run(`--cache-verify=1 ${line}`)).stderr, 'differs')

    dir.write({ 'outer.h.gch': '' })
    t.match(await dir.run(line), { outcome: 'miss', why: 'outer.h.gch added' })
    dir.write({ 'bad.c': 'int x = ;' })
    t.match(await dir.run(`-- ${cc} -c bad.c`), { code: 1, stderr: /error/ })
  })

  t.test(
    `with ${cc}, absolute paths hit in another folder, with a depfile for it`,
    needs(cc),
    async (t) => {
      const dirs = [project(FILES), project(FILES)]
      const outcomes = []
      for (const { cwd, run, read } of dirs) {
        const result = await run(
          `-- ${cc} -g -I${cwd}/a @args -MMD -c ${cwd}/main.c -o ${cwd}/m.o`,
          { ARIA_CACHE_LOCAL: dirs[0].cacheDir },
        )
        outcomes.push(result.outcome)
        t.match(result.stderr, `${cwd}/main.c`)
        t.match(String(read('m.d')), `${cwd}/a/pick.h`)
      }
      t.same(outcomes, ['miss', 'local hit'])
    },
  )
}

for (const cc of ['gcc', 'clang']) {
  t.test(`with ${cc}, what no list of headers shows still misses`, needs(cc), async (t) => {
    const dir = project({
      'a/inc/v.h': '#include "../c.h"\n',
      'b/inc/v.h': '#include "../c.h"\n',
      'a/c.h': 'int v = 111;\n',
      'b/c.h': 'int v = 222;\n',
      'x.c': '#include <v.h>\n',
      'has.c': '#define HAS __has_include\n#if HAS("o.h")\nint v = 222;\n#endif\n',
      'date.c': 'const char *date = __DATE__;\n',
    })
    const link = (target) => {
      fs.rmSync(`${dir.cwd}/current-headers`, { force: true })
      fs.symlinkSync(target, `${dir.cwd}/current-headers`)
    }
    for (const [flags, change] of [
      [`-isystem ${dir.cwd}/current-headers x.c`, () => link('b/inc')],
      ['-Icurrent-headers x.c', () => link('b/inc')],
      ['has.c', () => dir.write({ 'o.h': '' })],
    ]) {
      link('a/inc')
      await dir.settled()
      await dir.run(`-- ${cc} -S -o out.s ${flags}`)
      t.equal((await dir.run(`-- ${cc} -S -o out.s ${flags}`)).outcome, 'local hit')
      change()
      await dir.run(`-- ${cc} -S -o out.s ${flags}`)
      t.match(String(dir.read('out.s')), /\b222\b/, flags)
    }
    t.equal((await dir.run(`-- ${cc} -c -fbranch-probabilities has.c`)).outcome, 'uncached')
    t.equal((await dir.run(`-- ${cc} -Werror=date-time -c date.c`)).code, 1)
  })
}

t.test('a declared depfile adds to what is inferred', needs('gcc'), async (t) => {
  const script = '#!/bin/sh\necho "x.o: table" >x.deps; exec gcc "$@"\n'
  const dir = project({ 'my-gcc': script, 'x.c': '', table: '1' })
  fs.chmodSync(`${dir.cwd}/my-gcc`, 0o755)
  const build = () => dir.run('--depfile x.deps -- ./my-gcc -c x.c')
  await build()
  t.equal((await build()).outcome, 'local hit')
  dir.write({ table: '2' })
  t.match(await build(), { outcome: 'miss', why: /table changed/ })
})

t.test('a changed compiler misses, also behind a shim', needs('gcc', 'clang'), async (t) => {
  const dir = project({ 'main.c': '', 'bin/cc': '#!/bin/sh\nexec $(cat real) "$@"\n', real: 'gcc' })
  fs.chmodSync(`${dir.cwd}/bin/cc`, 0o755)
  const build = () => dir.run('-- bin/cc -c main.c')
  await build()
  t.equal((await build()).outcome, 'local hit')
  dir.write({ real: 'clang' })
  t.match(await build(), { outcome: 'miss', why: /real changed/ })
})

t.test('ar is deterministic, and an archive that exists is an input', needs('ar'), async (t) => {
  const dir = project({ 'a.o': 'a', 'b.o': 'b' })
  const members = async () => (await succeed('ar', ['t', 'lib.a'], { cwd: dir.cwd })).stdout
  await dir.run('-- ar rcu lib.a a.o')
  t.match(await dir.run('-- ar rcu lib.a b.o'), { outcome: 'miss', why: /^(?!.*not stored)/ })
  dir.remove('lib.a')
  t.same([(await dir.run('-- ar rcu lib.a b.o')).outcome, await members()], ['miss', 'b.o\n'])
  dir.remove('lib.a')
  fs.utimesSync(`${dir.cwd}/a.o`, 5, 5)
  t.same([(await dir.run('-- ar rcu lib.a a.o')).outcome, await members()], ['local hit', 'a.o\n'])
})

const MAKEFILE = `
OBJECTS := $(patsubst %.c,%.o,$(wildcard silk/*.c))
CFLAGS := -g -O1 -MMD -DOPUS_BUILD -DVAR_ARRAYS -DHAVE_LRINTF -I$(CURDIR)/include -Icelt -Isilk -Isilk/float
libsilk.a: $(OBJECTS)
\t$(AR) rcs $@ $(sort $^)
`

t.test(
  "make -j4 builds Opus's SILK codec in a second folder from remote hits alone",
  needsNpmTools('gcc', 'make', 'ar'),
  async (t) => {
    const server = await spawnServer(t, { env: TOKEN_ENV })
    async function build(token) {
      const dir = project(
        { Makefile: MAKEFILE },
        { ARIA_CACHE_REMOTE: server.url, ARIA_CACHE_AUTH_TOKEN: token },
      )
      fs.cpSync(`${TOOLS_DIR}/node_modules/@discordjs/opus/deps/opus`, dir.cwd, { recursive: true })
      const cached = `${process.execPath} ${BIN} run --`
      const { stderr } = await succeed('make', ['-j4', `CC=${cached} gcc`, `AR=${cached} ar`], {
        cwd: dir.cwd,
        env: dir.variables,
      })
      t.equal((await dir.cli(['flush'])).stderr, '')
      const built = filesIn(dir.cwd).filter((file) => /\.[oa]$/.test(file))
      return {
        outcomes: stderr.match(/(?<=^aria-cache: )[a-z ]+(?= \()/gm),
        built: built.map((file) => fs.readFileSync(file)),
      }
    }
    const [first, second] = [await build(WRITE_TOKEN), await build(READ_TOKEN)]
    t.ok(first.built.length > 50, `${first.built.length} outputs`)
    t.same(
      first.outcomes,
      first.built.map(() => 'miss'),
    )
    t.same(
      second.outcomes,
      first.built.map(() => 'remote hit'),
    )
    t.ok(Buffer.concat(second.built).equals(Buffer.concat(first.built)))
  },
)
