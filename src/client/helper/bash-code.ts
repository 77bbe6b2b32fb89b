/** Writes the commands that `aria-run` runs for us. They are a file, so they hold no secret's value. */
import type { Launch, Variables } from '../caller.js'

const NAME = /^[A-Za-z_]\w*$/
/** bash sets these for itself, whatever it was given. */
export const SHELLS_OWN =
  /^(?:PWD|OLDPWD|SHLVL|IFS|PS[1-4]|OPT(?:IND|ERR)|(?:SHELL|BASH)OPTS|BASH(?:PID|_VERSI\w+)?|E?UID|PPID|RANDOM|LINENO|SECONDS|FUNCNEST|_aria_\w+)$/

export function quoted(word: string): string {
  return `'${word.replaceAll("'", `'\\''`)}'`
}

/** `env` would take a program with `=` in its name for a variable. */
function throughEnv(changes: readonly string[], program: string): string {
  return changes.length > 0 && !program.includes('=')
    ? `/usr/bin/env ${changes.map(quoted).join(' ')} `
    : '-- '
}

/** Replaces the launcher by the last `count` of its arguments, with the variables that it got. */
export function plainExec(program: string, count: number, env: Variables): string {
  const [steps, changes]: [string[], string[]] = [[], []]
  if (env.SHLVL === undefined) changes.push('-u', 'SHLVL')
  if (env.PWD === undefined) steps.push('unset PWD')
  for (const name of Object.keys(env).filter((one) => SHELLS_OWN.test(one))) {
    const value = env[name] ?? ''
    // `exec` takes back the one that bash has added to SHLVL.
    if (value.includes('\ufffd') || (name === 'SHLVL' && /^(?:0|[1-9]\d?)$/.test(value))) continue
    if (name.endsWith('PWD')) steps.push(`export ${name}=${quoted(value)}`)
    else changes.push(`${name}=${value}`)
  }
  return [...steps, `_aria_exec ${throughEnv(changes, program)}"\${@:$# - ${count - 1}}"`].join(
    '\n',
  )
}

/** The body of a subshell that becomes the command, with only the launch's variables. */
export function launchExec({ command, env, isLive }: Launch, given: Variables): string {
  const dropped = Object.keys(given).filter((name) => !Object.hasOwn(env, name))
  const changed = Object.keys(env).filter((name) => env[name] !== given[name] || name === 'PWD')
  // What bash cannot unset is nothing that a compiler reads, so only other commands pay for `env`.
  const stubborn = isLive ? ['SHLVL', '_', ...dropped.filter((name) => !NAME.test(name))] : []
  const unsetting = stubborn
    .filter((name) => !Object.hasOwn(env, name))
    .flatMap((name) => ['-u', name])
  const setting = Object.keys(env).flatMap((name) =>
    name !== 'PWD' && SHELLS_OWN.test(name) ? `${name}=${env[name]}` : [],
  )
  return [
    `export -n OLDPWD ${dropped.filter((name) => NAME.test(name)).join(' ')}`,
    `export ${changed.map((name) => `${name}=${quoted(env[name] ?? '')}`).join(' ')}`,
    `exec ${throughEnv([...unsetting, ...setting], command[0] ?? '')}${command.map(quoted).join(' ')}`,
  ].join('\n')
}
