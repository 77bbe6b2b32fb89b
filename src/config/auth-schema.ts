/** The [auth] table: credentials, and what each may do. */
import { z } from 'zod'
import { isSecureUrl } from './address.js'
import { flattened } from './claim-names.js'
import { duration, flag, listOf, oneOf, table, tables, text, time, url } from './fields.js'
import { credentialName, namespacePattern } from './names.js'
import { type Permissions, SCOPES } from './permissions.js'

/** No HS algorithm is among them: an issuer's public key would be its secret. */
const ALGORITHMS = [
  ...(['RS256', 'RS384', 'RS512', 'PS256', 'PS384', 'PS512'] as const),
  ...(['ES256', 'ES384', 'ES512', 'EdDSA'] as const),
]

/** From the least to the most. */
export const ANONYMOUS = ['none', 'read', 'read-write'] as const

const MAX_JOB_MS = 24 * 3_600_000
const MAX_PERSONAL_MS = 366 * MAX_JOB_MS

const permissions = {
  scopes: listOf(oneOf(SCOPES), 0).prefault(['read']),
  namespaces: listOf(namespacePattern).optional(),
  read_namespaces: listOf(namespacePattern).optional(),
  write_namespaces: listOf(namespacePattern).optional(),
}

function checkPermissions(entry: Permissions, context: z.RefinementCtx): void {
  // It denies, whatever else the entry says.
  if (entry.scopes.length === 0) return
  for (const scope of ['read', 'write'] as const) {
    if (!entry[`${scope}_namespaces`] || entry.scopes.some((one) => one.startsWith(scope))) continue
    const message = `has no effect without "${scope}" in scopes`
    context.addIssue({ code: 'custom', path: [`${scope}_namespaces`], message })
  }
  // Whoever limits one scope does not expect the others to reach everywhere.
  if (entry.namespaces || !(entry.read_namespaces || entry.write_namespaces)) return
  const unlimited = entry.scopes.find(
    (scope) => scope === 'admin' || (scope.startsWith('write') && !entry.write_namespaces),
  )
  if (!unlimited) return
  const message = `is missing: say where "${unlimited}" holds, or ["*"] for everywhere`
  context.addIssue({ code: 'custom', path: ['namespaces'], message })
}

export const token = table({
  name: credentialName,
  token: text.optional(),
  token_file: text.optional(),
  token_sha256: text
    .regex(/^[0-9a-f]{64}$/i, 'must be 64 hex digits, as `aria-cache token new` prints them')
    .optional(),
  expires: time.optional(),
  ...permissions,
})
  .refine(
    (entry) => [entry.token, entry.token_file, entry.token_sha256].filter(Boolean).length === 1,
    'needs exactly one of token, token_file and token_sha256',
  )
  .superRefine(checkPermissions)

const claimValue = z.union([z.string(), z.number(), z.boolean()])
const claimPatterns = z
  .union([claimValue, z.array(claimValue).min(1)], 'must be a value or a list of values')
  .transform((patterns) => [patterns].flat().map(String))

const claims = z
  .record(z.string(), z.unknown(), 'must be a table, such as { repository = "acme/app" }')
  .transform((nested) => Object.fromEntries(flattened(nested)))
  .pipe(z.record(z.string(), claimPatterns))
  .refine(
    (table) => Object.keys(table).length > 0,
    'cannot be empty: a public issuer gives anyone a token for any audience',
  )

export const claimRule = table({
  claims,
  name: text.prefault('{sub}'),
  ...permissions,
}).superRefine(checkPermissions)

const secureUrl = url.refine(isSecureUrl, 'must start with https://, unless it is on loopback')

/** An issuer without its rules. */
export const issuerKeys = table({
  name: credentialName,
  issuer: secureUrl,
  audience: text,
  jwks_url: secureUrl.optional(),
  jwks_file: text.optional(),
  algorithms: listOf(oneOf(ALGORITHMS)).prefault(['RS256', 'ES256']),
})

const issuer = table({
  ...issuerKeys.shape,
  rules: tables(claimRule).min(1, 'cannot be empty'),
}).refine(
  (entry) => !(entry.jwks_url && entry.jwks_file),
  'cannot have both jwks_url and jwks_file',
)

const issuers = tables(issuer).refine(
  (all) => (['name', 'issuer'] as const).every((key) => isDistinct(all.map((one) => one[key]))),
  'each needs a name and an issuer of its own. One issuer can have many rules',
)

function isDistinct(values: string[]): boolean {
  return new Set(values).size === values.length
}

/** Without a name, a person is known by their email. */
export const loginRule = table({ claims, name: text.default(''), ...permissions }).superRefine(
  checkPermissions,
)

/** [auth.login] without its rules. */
export const loginKeys = table({
  issuer: secureUrl,
  client_id: text,
  client_secret: text.optional(),
  client_secret_file: text.optional(),
  token_lifetime: duration(1000)
    .refine((ms) => ms <= MAX_PERSONAL_MS, 'must be at most 366d')
    .prefault('30d'),
})

const login = table({
  ...loginKeys.shape,
  rules: tables(loginRule).min(1, 'cannot be empty'),
}).refine(({ client_secret, client_secret_file }) => !client_secret || !client_secret_file, {
  path: ['client_secret'],
  error: 'cannot be set together with client_secret_file',
})

export const certificate = table({ subject: text, ...permissions }).superRefine(checkPermissions)

export const auth = table({
  anonymous: oneOf(ANONYMOUS).optional(),
  protect_metrics: flag.prefault(false),
  tokens: tables(token).prefault([]),
  tokens_dir: text.optional(),
  job_token_lifetime: duration()
    .refine((ms) => ms <= MAX_JOB_MS, 'must be at most 24h')
    .prefault('3h'),
  oidc: issuers.prefault([]),
  login: login.optional(),
  certificates: tables(certificate).prefault([]),
})

/** Whether the settings have a source of credentials, even one that holds none. */
export function hasCredentials(
  { tokens, tokens_dir, oidc, login, certificates }: z.output<typeof auth>,
  tls: { client_ca_file?: string } | undefined,
): boolean {
  const hasEntries = [tokens, oidc, certificates].some(({ length }) => length > 0)
  return hasEntries || [login, tokens_dir, tls?.client_ca_file].some((one) => one !== undefined)
}
