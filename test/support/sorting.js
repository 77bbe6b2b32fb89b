// Commands for an executor, and what the client says of where they ran.

import fs from 'node:fs'
import { FRONTS, project } from './client.js'

export const THERE = { code: 0, outcome: 'miss', why: /^it ran on the executor;/ }
export const here = (reason) => ({
  code: 0,
  outcome: 'miss',
  why: new RegExp(`^it ran here: .*${reason}`),
})
export const TRUSTING = { ARIA_CACHE_TRUST_DECLARED: '1' }
export const never = () => new Promise(() => {})

/** A project in which each `sort` is a new command. */
export function sorting(url, env, front = FRONTS['aria-run']) {
  const dir = project({}, { ARIA_CACHE_EXECUTOR: url, ...TRUSTING, ...env }, front)
  let round = 0
  const sort = async (more) => {
    dir.write({ in: `b\na${++round}\n` })
    fs.rmSync(`${dir.cwd}/out`, { force: true })
    const result = await dir.run('--output out -- sort in -o out', more)
    if (result.code === 0 && String(dir.read('out')) !== `a${round}\nb\n`)
      throw new Error('wrong output')
    return result
  }
  return { ...dir, sort }
}
