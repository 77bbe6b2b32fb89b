import { type Environment, environmentOf } from '../keys/environment.js'
import type { Action, Planning } from '../keys/plan.js'
import { findProgram } from '../keys/tool.js'
import { COMPILER_OVERRIDES, shapesMessages } from '../keys/variables.js'
import { Uncacheable } from '../uncacheable.js'
import { examineProgram, type Program } from './programs.js'

/** A compiler's driver or an archiver, with the variables that it gets. */
export interface Toolchain extends Environment {
  /** As it was written. */
  command: string
  file: string
  program: Program
  /** The variables for a question to it, whose answer must not be translated. */
  untranslated: Record<string, string>
  /** Those that shape its messages, as text. */
  style: string
}

export async function openToolchain(action: Action, planning: Planning): Promise<Toolchain> {
  const { env } = planning.caller
  const [command = ''] = action.command
  const override = Object.keys(env).find((name) => COMPILER_OVERRIDES.test(name))
  if (override) throw new Uncacheable(`${override} changes what the compiler does`)
  const file = findProgram(command, env, planning.workspace)
  const program = await examineProgram(file, env, planning)
  const names = [...(action.env ?? []), ...(program.variables ?? [])]
  const { keyed, passed } = environmentOf(planning, names)
  const [untranslated, style]: [Record<string, string>, string[]] = [{}, []]
  for (const [name, value] of Object.entries(passed)) {
    if (shapesMessages(name)) style.push(`${name}=${value}`)
    else if (name !== 'PWD') untranslated[name] = value
  }
  return { command, file, program, keyed, passed, untranslated, style: style.sort().join(' ') }
}

/** All the caller's variables, for the same kind of question. */
export function wholeEnvironment({ untranslated }: Toolchain, { caller }: Planning) {
  const others = Object.entries(caller.env).filter(([name]) => !shapesMessages(name))
  return { ...Object.fromEntries(others), ...untranslated }
}
