import { blake3Of } from '../../content/blake3.js'
import type { Planning } from './plan.js'
import { C_TOOLCHAIN, INCIDENTAL, shapesMessages, UNKEYED } from './variables.js'

/** The start of 1980, the earliest time that a zip file can hold. */
const FIXED_EPOCH = '315532800'

export interface Environment {
  /** As it goes into the key. */
  keyed: Record<string, string>
  /** All that the command gets. */
  passed: Record<string, string>
}

export function fixedDate({ caller, keeps }: Planning): Record<string, string> {
  const SOURCE_DATE_EPOCH = caller.env.SOURCE_DATE_EPOCH || FIXED_EPOCH
  return keeps.date ? {} : { SOURCE_DATE_EPOCH, TZ: 'UTC', ZERO_AR_DATE: '1' }
}

/** That of a compiler, a linker or an archiver. `names` are keyed beside those of the C toolchain. */
export function environmentOf(planning: Planning, names: readonly string[]): Environment {
  const { caller, keeps, workspace } = planning
  const { env } = caller
  const fixed = fixedDate(planning)
  const keyed = { ...fixed }
  const passed: Record<string, string> = { ...fixed, PWD: workspace.pwd }
  for (const name of Object.keys(env)) {
    const value = env[name] ?? ''
    const isDate = name === 'TZ' || name === 'ZERO_AR_DATE'
    if (name === 'SOURCE_DATE_EPOCH' && !keeps.date) continue
    if (C_TOOLCHAIN.test(name) || names.includes(name) || (isDate && keeps.date)) {
      passed[name] = value
      keyed[name] = workspace.withoutRoot(value)
    } else if (UNKEYED.test(name) || shapesMessages(name)) {
      passed[name] = value
    } else if (keeps.env && !Object.hasOwn(passed, name)) {
      passed[name] = value
      if (!INCIDENTAL.test(name)) keyed[name] = blake3Of(value)
    }
  }
  return { keyed, passed }
}
