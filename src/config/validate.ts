import type { z } from 'zod'
import { SetupError } from '../errors.js'
import { type Config, configSchema, type Settings } from './schema.js'

/** Checks settings and fills in defaults. `sourceOf` says where a key's value came from. */
export function validateSettings(
  settings: unknown,
  sourceOf: (key: string) => string | undefined = () => undefined,
): Config {
  const result = configSchema.safeParse(settings)
  if (result.success) return closedIfListsAreEmpty(result.data, settings as Settings)
  const lines = result.error.issues.flatMap(problemsOf).map(([key, problem]) => {
    const source = sourceOf(key)
    return `${key}${source ? ` (from ${source})` : ''}: ${problem}.`
  })
  throw new SetupError(lines.join('\n'))
}

/** A list of credentials that is given closes the server even when empty, unlike its default. */
function closedIfListsAreEmpty(config: Config, { auth }: Settings): Config {
  const lists = [auth?.tokens, auth?.oidc, auth?.certificates]
  if (lists.some((list) => list?.length === 0)) config.auth.anonymous ??= 'none'
  return config
}

function problemsOf(issue: z.core.$ZodIssue): [key: string, problem: string][] {
  if (issue.code !== 'unrecognized_keys') return [[keyOf(issue.path), issue.message]]
  return issue.keys.map((key) => [keyOf([...issue.path, key]), `unknown key. ${issue.message}`])
}

function keyOf(path: PropertyKey[]): string {
  const parts = path.map((part) => (typeof part === 'number' ? `[${part}]` : `.${String(part)}`))
  return parts.join('').slice(1) || 'the settings'
}
