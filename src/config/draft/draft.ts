/** What settings with mistakes still say about access. It is never used to grant any. */
import path from 'node:path'
import type { z } from 'zod'
import * as schemas from '../auth-schema.js'
import { applyOverrides } from '../load.js'
import { type Permissions, SCOPES } from '../permissions.js'
import { type Config, configSchema } from '../schema.js'
import { isTable, type Table, withPathsResolved } from '../settings.js'
import { readDamagedFile } from '../text-file.js'
import { salvageToml, UNREAD } from './salvage-toml.js'
import { StrayText } from './stray-text.js'

type Auth = Config['auth']
type Issuer = Auth['oidc'][number]

export type DraftToken = Partial<Auth['tokens'][number]> & Permissions

export interface DraftIssuer extends Partial<Issuer> {
  rules: Issuer['rules']
  /** Outside its rules it has no mistake, so a key that it lacks was left out on purpose. */
  isSound: boolean
}

export interface Draft
  extends Partial<Pick<Auth, 'anonymous' | 'tokens_dir' | 'job_token_lifetime'>> {
  tokens: DraftToken[]
  oidc: DraftIssuer[]
  login?: Partial<Auth['login']> & Pick<Issuer, 'rules'>
  certificates: Auth['certificates']
  tls: Partial<Pick<NonNullable<Config['server']['tls']>, TlsFile>>
  /** It has, or tries to have, a source of credentials. */
  hasCredentials: boolean
  stray: StrayText
}

const TLS_FILES = ['cert_file', 'key_file', 'client_ca_file'] as const
type TlsFile = (typeof TLS_FILES)[number]

/** For settings that have no mistake, while a file that they name has one. */
export function draftOf({ auth, server }: Config): Draft {
  return {
    ...auth,
    oidc: auth.oidc.map((issuer) => ({ ...issuer, isSound: true })),
    tls: server.tls ?? {},
    hasCredentials: schemas.hasCredentials(auth, server.tls),
    stray: new StrayText('.'),
  }
}

/** Undefined if the file cannot be read at all. */
export function readDraft(file: string, env: NodeJS.ProcessEnv): Draft | undefined {
  const text = readDamagedFile(file)
  const written = text === undefined ? undefined : salvageToml(text)
  if (!written) return undefined
  const stray = new StrayText(path.dirname(file))
  const { auth, ...others } = withPathsResolved('', written, path.dirname(file)) as Table
  stray.add(unknownKeysIn(others))
  const variables: Table = {}
  applyOverrides(variables, { env })

  const { tokens, oidc, login, certificates, ...scalars } = tableOf(auth, stray)
  const {
    tokens: variableTokens,
    login: loginVariables,
    ...variableScalars
  } = tableOf(variables.auth, stray)
  const tlsIn = ({ server }: Table) => (isTable(server) && isTable(server.tls) ? server.tls : {})
  const files = Object.entries({ ...tlsIn(others), ...tlsIn(variables) })
  const tls: Draft['tls'] = Object.fromEntries(
    files.filter(([key, file]) => TLS_FILES.some((one) => one === key) && typeof file === 'string'),
  )
  return {
    ...soundFields(schemas.auth, { ...scalars, ...variableScalars }, stray),
    tokens: [tokens, variableTokens]
      .flatMap((list) => entriesOf(list, stray))
      .map((entry) => tokenOf(entry, stray)),
    oidc: entriesOf(oidc, stray).map((entry) => issuerOf(entry, stray)),
    login: login === undefined ? undefined : loginOf([login, loginVariables], stray),
    certificates: entriesOf(certificates, stray).flatMap((entry) => certificateOf(entry, stray)),
    tls,
    hasCredentials:
      [tokens, oidc, login, certificates, scalars.tokens_dir, tls.client_ca_file].some(Boolean) ||
      ['token_sha256', 'auth.tokens', 'auth.oidc', 'auth.login'].some((name) =>
        stray.includes(name),
      ),
    stray,
  }
}

function tokenOf(entry: Table, stray: StrayText): DraftToken {
  const whole = schemas.token.safeParse(entry).data
  if (whole) return whole
  const fields = soundFields(schemas.token, entry, stray)
  const { name, token, token_file, token_sha256 } = fields
  const expires = UNREAD in entry ? undefined : fields.expires
  return { name, token, token_file, token_sha256, expires, ...widest(entry, fields) }
}

function issuerOf({ rules, ...entry }: Table, stray: StrayText): DraftIssuer {
  const whole = schemas.issuerKeys.safeParse(entry).data
  return {
    ...(whole ?? soundFields(schemas.issuerKeys, entry, stray)),
    isSound: whole !== undefined,
    rules: entriesOf(rules, stray).flatMap((rule) => claimRuleOf(schemas.claimRule, rule, stray)),
  }
}

/** From the file's table and the variables'. */
function loginOf(sources: unknown[], stray: StrayText): Draft['login'] {
  const { rules, ...keys }: Table = Object.assign(
    {},
    ...sources.flatMap((one) => entriesOf(one, stray)),
  )
  return {
    ...soundFields(schemas.loginKeys, keys, stray),
    rules: entriesOf(rules, stray).flatMap((rule) => claimRuleOf(schemas.loginRule, rule, stray)),
  }
}

function claimRuleOf(
  schema: typeof schemas.claimRule | typeof schemas.loginRule,
  entry: Table,
  stray: StrayText,
): Issuer['rules'] {
  const whole = schema.safeParse(entry).data
  if (whole) return [whole]
  const { claims, ...fields } = soundFields(schemas.claimRule, entry, stray)
  return claims ? [{ claims, name: '', ...widest(entry, fields) }] : []
}

function certificateOf(entry: Table, stray: StrayText): Auth['certificates'] {
  const whole = schemas.certificate.safeParse(entry).data
  if (whole) return [whole]
  const { subject, ...fields } = soundFields(schemas.certificate, entry, stray)
  return subject ? [{ subject, ...widest(entry, fields) }] : []
}

/** The most that an entry with a mistake can mean. One with unread lines may be two run together. */
function widest(entry: Table, { scopes }: Partial<Permissions>) {
  return { scopes: [...(scopes && !(UNREAD in entry) ? scopes : SCOPES)] }
}

/** With their values. An entry whose header is wrong or lost ends up among them. */
function unknownKeysIn(settings: Table): unknown[] {
  const issues = configSchema.safeParse(settings).error?.issues ?? []
  return issues.flatMap((issue) => {
    if (issue.code !== 'unrecognized_keys') return []
    const table = issue.path.reduce((outer, name) => outer[String(name)] as Table, settings)
    return issue.keys.map((key) => [key, table[key]])
  })
}

/** The values that are valid, each by itself. */
function soundFields<Shape extends Record<string, z.ZodType>>(
  { shape }: { shape: Shape },
  table: Table,
  stray: StrayText,
): { [Key in keyof Shape]?: z.output<Shape[Key]> } {
  const fields: Table = {}
  for (const [key, value] of Object.entries(table)) {
    const parsed = Object.hasOwn(shape, key) ? shape[key]?.safeParse(value) : undefined
    if (parsed?.success) fields[key] = parsed.data
    else stray.add([key, value])
  }
  return fields as { [Key in keyof Shape]?: z.output<Shape[Key]> }
}

function tableOf(value: unknown, stray: StrayText): Table {
  if (isTable(value)) return value
  if (value !== undefined) stray.add(value)
  return {}
}

/** A table with single brackets counts as a list of one. */
function entriesOf(list: unknown, stray: StrayText): Table[] {
  return [list ?? []].flat().map((entry) => tableOf(entry, stray))
}
