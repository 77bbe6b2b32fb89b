import { hasCredentials } from '../config/auth-schema.js'
import type { Draft } from '../config/draft/draft.js'
import type { Scope } from '../config/permissions.js'
import type { Config } from '../config/schema.js'
import { readTextFile } from '../config/text-file.js'
import { tokenFault, unquoted } from '../config/token-text.js'
import { tokensInFolder } from '../config/token-variables.js'
import { SetupError } from '../errors.js'
import { grantsOf } from './identity.js'
import { readJwksFile } from './key-source.js'
import type { DigestedToken, ResolvedAuth } from './resolved-auth.js'
import type { IsStale } from './revocation/listed-tokens.js'
import { narrowedAuth } from './revocation/narrowed-auth.js'
import { tokenDigest } from './static-tokens.js'

type Auth = Config['auth']
type TokenEntry = Auth['tokens'][number] & { list?: string }

/** Reads the files that the [auth] settings name, once for all workers. */
export class AccessFiles {
  readonly #everInFolder = new Set<string>()

  constructor(private readonly openScopes: readonly Scope[]) {}

  /** The same settings with every token as its digest. Losing the last never opens a closed server. */
  resolve({ auth, server }: Config, mayBeOpen: boolean): ResolvedAuth {
    const oidc = auth.oidc.map((one) => ({
      ...one,
      filedKeys: one.jwks_file && readJwksFile(one.jwks_file),
      limits: [],
    }))
    const tokens = this.#withFolder(auth).map((entry) => {
      const { name, token_file, list, expires: expiresMs = Infinity } = entry
      return { name, token_file, list, expiresMs, digest: digestOf(entry), grants: grantsOf(entry) }
    })
    checkDistinct(tokens)
    const isOpen = mayBeOpen && !hasCredentials(auth, server.tls)
    const anonymous = auth.anonymous ?? (isOpen ? undefined : 'none')
    const login = auth.login && { ...auth.login, client_secret: secretOf(auth.login), limits: [] }
    const { openScopes } = this
    return { ...auth, oidc, login, tokens, anonymous, openScopes, certificateLimits: [] }
  }

  /** For settings or files with a mistake. It does not throw. */
  narrow(running: ResolvedAuth, draft: Draft): ResolvedAuth {
    return narrowedAuth(running, draft, this.#isStale)
  }

  #withFolder({ tokens, tokens_dir }: Auth): TokenEntry[] {
    const listed = tokens_dir ? tokensInFolder(tokens_dir) : []
    for (const { token } of listed) this.#everInFolder.add(tokenDigest(token))
    return [...tokens.filter((entry) => !this.#isStale(entry)), ...listed]
  }

  /**
   * A pod has its Secret both as variables, which never change, and as files. So a token that has
   * been in the folder holds only while it is there.
   */
  readonly #isStale: IsStale = ({ name = '', token = '' }) =>
    name.startsWith('env-') && this.#everInFolder.has(tokenDigest(token))
}

function checkDistinct(tokens: readonly DigestedToken[]): void {
  const names = new Map<string, string>()
  for (const { digest, name } of tokens) {
    if (names.has(digest)) {
      throw new SetupError(
        `auth.tokens: "${names.get(digest)}" and "${name}" have the same token. Give each its own.`,
      )
    }
    names.set(digest, name)
  }
}

function secretOf({ client_secret, client_secret_file: file }: NonNullable<Auth['login']>) {
  const setting = `auth.login.client_secret${file ? '_file' : ''}`
  const written = file ? readTextFile(file, setting) : client_secret
  const secret = written === undefined ? undefined : unquoted(written)
  const fault = secret !== undefined && tokenFault(secret)
  if (fault) throw new SetupError(`${setting} ${fault}.`)
  return secret
}

function digestOf({ name, token, token_file, token_sha256 }: TokenEntry): string {
  if (token_sha256) return token_sha256.toLowerCase()
  const setting = `auth.tokens "${name}": ${token_file ? 'token_file' : 'token'}`
  const secret = unquoted(token_file ? readTextFile(token_file, setting) : (token ?? ''))
  const fault = tokenFault(secret)
  if (fault) {
    throw new SetupError(`${setting} ${fault}. Make a token with \`aria-cache token new\`.`)
  }
  return tokenDigest(secret)
}
