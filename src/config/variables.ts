import { z } from 'zod'
import { configSchema } from './schema.js'

/** The dotted name of every setting that is not inside a list of tables. */
export function scalarKeys(schema: z.core.$ZodType = configSchema, prefix = ''): string[] {
  if (schema instanceof z.ZodPrefault || schema instanceof z.ZodOptional) {
    return scalarKeys(schema.unwrap(), prefix)
  }
  if (schema instanceof z.ZodArray) return []
  if (!(schema instanceof z.ZodObject)) return [prefix]
  return Object.entries(schema.shape).flatMap(([key, field]) =>
    scalarKeys(field, prefix === '' ? key : `${prefix}.${key}`),
  )
}

export function variableOf(key: string): string {
  return `ARIA_CACHE_${key.replaceAll('.', '_').toUpperCase()}`
}

/** The entries of `auth.tokens` that the token variables stand for. */
export function tokensInVariables(env: NodeJS.ProcessEnv): object[] {
  const entries = (list: string | undefined, label: string, scopes: string[]): object[] =>
    (list ?? '')
      .split(/[,\n]/)
      .map((token) => token.trim())
      .filter((token) => token !== '')
      .map((token, at) => ({ name: `env-${label}-${at + 1}`, token, scopes }))
  return [
    ...entries(env.ARIA_CACHE_RW_TOKENS, 'rw', ['read', 'write']),
    ...entries(env.ARIA_CACHE_RO_TOKENS, 'ro', ['read']),
    ...entries(env.ARIA_CACHE_ADMIN_TOKENS, 'admin', ['read', 'admin']),
  ]
}
