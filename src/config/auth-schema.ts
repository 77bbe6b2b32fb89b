/** The [auth] table: credentials, and what each may do. */
import { SCOPES } from '../auth/identity.js'
import { flag, listOf, oneOf, table, tables, text } from './fields.js'
import { credentialName, namespacePattern } from './names.js'

const token = table({
  name: credentialName(),
  token: text().optional(),
  token_file: text().optional(),
  token_sha256: text()
    .regex(/^[0-9a-f]{64}$/i, 'must be 64 hex digits, as `aria-cache token new` prints them')
    .optional(),
  scopes: listOf(oneOf(SCOPES)).prefault(['read']),
  namespaces: listOf(namespacePattern()).prefault(['*']),
}).refine(
  (entry) => [entry.token, entry.token_file, entry.token_sha256].filter(Boolean).length === 1,
  'needs exactly one of token, token_file and token_sha256',
)

export const auth = table({
  anonymous: oneOf(['none', 'read', 'read-write']).optional(),
  protect_metrics: flag().prefault(false),
  tokens: tables(token).prefault([]),
})
