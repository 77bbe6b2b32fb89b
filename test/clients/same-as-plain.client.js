// Each scenario is a shell function. It runs plainly and through both commands, and must print the same.
import fs from 'node:fs'
import t from 'tap'
import { FRONTS, ownHelper } from '../support/client.js'
import { tempDir } from '../support/data.js'
import { run } from '../support/servers.js'
import { needs } from '../support/tools.js'

const DIR = `${import.meta.dirname}/scenarios`
const TOOLS = [
  'gcc',
  'g++',
  'clang',
  'ld.gold',
  'ld.lld',
  'make',
  'ninja',
  'cmake',
  'gdb',
  'script',
  'strace',
  'go',
]
const only = new RegExp(process.env.SCENARIO ?? '')

async function play(file, name, cwd, front) {
  fs.rmSync(cwd, { recursive: true, force: true })
  fs.mkdirSync(cwd)
  const script = `. "$0/steps.bash" && . "$0/${file}" && ${name}`
  const env = { ...ownHelper(), ARIA_CACHE_LOCAL: tempDir(), FRONT: front.join(' ') }
  return (await run('bash', ['-c', `exec 2>&1; ${script}`, DIR], { cwd, env })).stdout
}

t.jobs = 3
for (const file of fs.readdirSync(DIR).filter((name) => name !== 'steps.bash')) {
  for (const [, name] of fs
    .readFileSync(`${DIR}/${file}`, 'utf8')
    .matchAll(/^([a-z]\w*)\(\) \{/gm)) {
    if (!only.test(`${file} ${name}`)) continue
    t.test(name.replaceAll('_', ' '), needs(...TOOLS), async (t) => {
      const cwd = `${fs.realpathSync(tempDir())}/work`
      const plain = await play(file, name, cwd, [])
      t.match(plain, /\S/, 'it shows something')
      t.notMatch(plain, /\.bash: line \d+: /, 'its steps work')
      for (const [title, front] of Object.entries(FRONTS))
        t.equal(await play(file, name, cwd, front), plain, title)
    })
  }
}
