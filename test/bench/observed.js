// A declared command's miss, which is observed, beside the plain command.
import { spawnSync } from 'node:child_process'
import { LAUNCHER, project } from '../support/client.js'
import { ROOT } from '../support/servers.js'
import { median } from './rig/servers.js'

const ROUNDS = 5
const numbered = (count, entry) =>
  Object.fromEntries(Array.from({ length: count }, (_, n) => entry(n)))
const COMMANDS = {
  'tsc, 200 modules': {
    files: {
      'tsconfig.json':
        '{ "compilerOptions": { "outDir": "out", "types": [] }, "include": ["src"] }',
      ...numbered(200, (n) => [`src/m${n}.ts`, `import './m${n >> 1}'\nexport const n = ${n}\n`]),
    },
    script: `node ${ROOT}node_modules/typescript/bin/tsc`,
  },
  'g++, the standard library': {
    files: { 'a.cc': '#include <bits/stdc++.h>\nint main() { std::cout << 1; }\n' },
    script: 'g++ a.cc -o out',
  },
  'make, 60 C files': {
    files: {
      Makefile:
        'all: $(patsubst %.c,out/%.o,$(wildcard *.c))\nout/%.o: %.c\n\tgcc -O2 -c $< -o $@\n',
      ...numbered(60, (n) => [
        `${n}.c`,
        `#include <stdio.h>\nint f(void) { return puts("${n}"); }\n`,
      ]),
    },
    script: 'mkdir out && make',
  },
  'cp, 5,000 files': {
    files: numbered(5000, (n) => [`in/${n}`, `${n}`]),
    script: 'cp -r in out',
  },
}

const table = {}
for (const [name, { files, script }] of Object.entries(COMMANDS)) {
  const { cwd, variables, remove } = project({ ...files, 'out/old': '' })
  const env = { ...variables, PATH: process.env.PATH }
  const timeOf = (program, ...args) => {
    remove('out')
    const startMs = performance.now()
    const { status, stderr } = spawnSync(program, args, {
      cwd,
      env,
      stdio: ['ignore', 'ignore', 'pipe'],
    })
    if (status !== 0 || /not stored|hit \(|uncached/.test(stderr))
      throw new Error(`${name}: ${stderr}`)
    return performance.now() - startMs
  }
  // Each round is a new command. In the first, the tools are hashed and searched for variables.
  const [first, ...rounds] = Array.from({ length: ROUNDS + 1 }, (_, round) => {
    const command = ['sh', '-c', script, String(round)]
    const plainMs = timeOf(...command)
    return { plainMs, ratio: timeOf(LAUNCHER, '--output', 'out', '--', ...command) / plainMs }
  })
  table[name] = {
    'plain, ms': Math.round(median(rounds.map(({ plainMs }) => plainMs))),
    'a miss, to plain': Number(median(rounds.map(({ ratio }) => ratio)).toFixed(2)),
    'with an empty cache': Number(first.ratio.toFixed(2)),
  }
}
console.log(process.version)
console.table(table)
