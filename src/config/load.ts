import path from 'node:path'
import { readToml } from './config-file.js'
import type { Config } from './schema.js'
import { isTable, type Table, withPathsResolved } from './settings.js'
import { hasTokenVariable, tokensInVariables } from './token-variables.js'
import { validateSettings } from './validate.js'
import { scalarKeys, variableOf } from './variables.js'

/** A value from a flag or a variable. */
export interface Override {
  key: string
  value: string | undefined
  source: string
}

export interface Sources {
  file?: string
  env: NodeJS.ProcessEnv
  flags?: Override[]
}

/** Flags beat the environment, which beats the file, which beats the defaults. */
export function loadConfig({ file, ...overrides }: Sources): Config {
  const settings =
    file === undefined ? {} : (withPathsResolved('', readToml(file), path.dirname(file)) as Table)
  const sources = applyOverrides(settings, overrides)
  return validateSettings(settings, (key) => sources.get(key.replace(/\[\d+\]$/, '')) ?? file)
}

/** Puts the variables and the flags into `settings`. Returns the source of each key that it set. */
export function applyOverrides(
  settings: Table,
  { env, flags = [] }: Omit<Sources, 'file'>,
): Map<string, string> {
  const variables = scalarKeys().map((key) => {
    const source = variableOf(key)
    return { key, value: env[source]?.trim() || undefined, source }
  })
  const sources = new Map<string, string>()
  for (const { key, value, source } of [...variables, ...flags]) {
    if (value === undefined) continue
    const names = key.split('.')
    const name = names.pop() as string
    tableAt(settings, names)[name] = withPathsResolved(name, value, '.')
    sources.set(key, source)
  }
  if (hasTokenVariable(env)) {
    const auth = tableAt(settings, ['auth'])
    auth.tokens ??= []
    if (Array.isArray(auth.tokens)) auth.tokens.push(...tokensInVariables(env))
  }
  return sources
}

/** Creates the table if need be. A value of another type is left for validation to report. */
function tableAt(settings: Table, names: string[]): Table {
  let table = settings
  for (const name of names) {
    table[name] ??= {}
    const next = table[name]
    table = isTable(next) ? next : {}
  }
  return table
}
