// Random scripts, edits, roots and variables. Every step is compared with the plain command.
import fs from 'node:fs'
import t from 'tap'
import { chance } from '../support/chance.js'
import { FRONTS, ownHelper } from '../support/client.js'
import { IS_SOAK, tempDir, writeFiles } from '../support/data.js'
import { run, succeed } from '../support/servers.js'
import { needs } from '../support/tools.js'

const [SCRIPTS, STEPS] = [IS_SOAK ? 200 : 8, 12]
const ROOTS = ['p', 'my work', 'deep/er/checkout']
const FILES = { '.git/HEAD': '', 'in/a': '0\n', 'in/b': '0\n', 'out/kept': '' }
const LINES = [
  'cat in/a >out/x',
  'cat in/* >out/y',
  'cat in/b >>out/x',
  'cp in/b out/y',
  'cat in/link >out/z',
  'ls in out >out/z',
  '[ -e in/c ] && echo with >out/x',
  '[ -s out/y ] || echo first >out/y',
  'rm -f out/y',
  'rm -rf out/sub; mkdir out/sub; cp in/a out/sub',
  'sed -i s/0/1/ out/x',
  'cat in/a >draft; mv draft out/z',
  'chmod +x out/x',
  'ln -sf x out/link',
  'echo "$WORD" >out/y',
  'cat ~/rc; echo said >&2',
  'pwd >out/z',
  'tool >out/x',
  'echo >in/c',
]
const EDITS = [
  'echo N >in/a',
  'echo N >in/b',
  'echo N >in/c',
  'rm -f in/c',
  'ln -sfn a in/link',
  'ln -sfn b in/link',
  'chmod 600 in/b',
  'echo N >out/x',
  'rm -f out/y; echo N >out/y; chmod 600 out/y',
  'mkdir -p out/sub; echo >out/sub/old',
  'echo N >draft',
  'echo N >~/rc',
  'mkdir -p bin; echo "echo N" >bin/tool; chmod +x bin/tool',
]

function stateOf(dir) {
  return fs
    .readdirSync(dir, { recursive: true })
    .sort()
    .map((name) => {
      const [file, stat] = [`${dir}/${name}`, fs.lstatSync(`${dir}/${name}`)]
      const content = stat.isFile()
        ? fs.readFileSync(file, 'utf8')
        : stat.isSymbolicLink() && fs.readlinkSync(file)
      return [name, stat.mode, content]
    })
}

async function compare(t, title, front) {
  const below = chance(`declared ${title}`)
  const pick = (list) => list[below(list.length)]
  const cache = { ...ownHelper(), ARIA_CACHE_LOCAL: tempDir() }
  const top = fs.realpathSync(tempDir())
  for (let round = 0; round < SCRIPTS; round++) {
    const script = [pick(LINES), pick(LINES), pick(LINES), 'true'].join('\n')
    const choices = [pick(EDITS), pick(EDITS), 'true']
    let [edits, isAgain, word] = ['true', false, 'a']
    for (let step = 0; step < STEPS; step++) {
      // Few states, so that each comes again.
      if (below(2)) [edits, isAgain] = [pick(choices).replace('N', below(2)), below(3) === 0]
      if (below(6) === 0) word = pick(['a', 'b'])
      const cwd = `${top}/work/${pick(ROOTS)}`
      const env = {
        ...cache,
        WORD: word,
        HOME: `${top}/home`,
        PATH: `${cwd}/bin:${process.env.PATH}`,
      }
      const outcomeWith = async ([program, ...args]) => {
        for (const dir of [cwd, env.HOME]) fs.rmSync(dir, { recursive: true, force: true })
        writeFiles(cwd, FILES)
        writeFiles(env.HOME, { rc: '' })
        await succeed('sh', ['-c', `${isAgain ? script : ''}\n${edits}`], { cwd, env })
        return { ...(await run(program, args, { cwd, env })), state: stateOf(cwd) }
      }
      const command = ['sh', '-c', script]
      const plain = await outcomeWith(command)
      const cached = await outcomeWith([...front, '--output', 'out', '--', ...command])
      if (JSON.stringify(plain) !== JSON.stringify(cached))
        return t.same(cached, plain, `step ${step} of script ${round}`, { script, edits, isAgain })
    }
  }
  const counts = fs.readFileSync(`${cache.ARIA_CACHE_LOCAL}/v1/counts`, 'utf8')
  const [hits, misses] = ['local-hit', 'miss'].map((name) => counts.split(name).length - 1)
  t.ok(
    Math.min(hits, misses) > (SCRIPTS * STEPS) / 6,
    `${hits} hits and ${misses} misses were as plain`,
  )
}

t.jobs = 2
for (const [title, front] of Object.entries(FRONTS))
  t.test(`${title} does what a script does`, needs('strace'), (t) => compare(t, title, front))
