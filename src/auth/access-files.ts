import type { Config } from '../config/schema.js'
import { readTextFile } from '../config/text-file.js'
import { tokensInFolder } from '../config/token-variables.js'
import { SetupError } from '../errors.js'
import { readJwksFile } from './key-source.js'
import { type DigestedToken, tokenDigest } from './static-tokens.js'

type Auth = Config['auth']
type TokenEntry = Auth['tokens'][number]

export type ResolvedAuth = Omit<Auth, 'tokens'> & { tokens: DigestedToken[] }

/** Reads the files that the [auth] settings name, once for all workers. */
export class AccessFiles {
  readonly #everInFolder = new Set<string>()

  /** The same settings with every token as its digest. Losing the last never opens a closed server. */
  resolve(auth: Auth, mayBeOpen: boolean): ResolvedAuth {
    const oidc = auth.oidc.map((one) => ({
      ...one,
      filedKeys: one.jwks_file && readJwksFile(one.jwks_file),
    }))
    const tokens = this.#withFolder(auth).map((entry) => {
      const { token, token_file, ...rest } = entry
      return { ...rest, token_sha256: digestOf(entry) }
    })
    return { ...auth, oidc, tokens, anonymous: auth.anonymous ?? (mayBeOpen ? undefined : 'none') }
  }

  /**
   * A pod has its Secret both as variables, which never change, and as files. So a token that has
   * been in the folder holds only while it is there.
   */
  #withFolder({ tokens, tokens_dir }: Auth): TokenEntry[] {
    const listed = tokens_dir ? tokensInFolder(tokens_dir) : []
    for (const { token } of listed) this.#everInFolder.add(tokenDigest(token))
    const isStale = ({ name, token = '' }: TokenEntry): boolean =>
      name.startsWith('env-') && this.#everInFolder.has(tokenDigest(token))
    return [...tokens.filter((entry) => !isStale(entry)), ...listed]
  }
}

function digestOf({ name, token, token_file, token_sha256 }: TokenEntry): string {
  if (token_sha256) return token_sha256
  const setting = `auth.tokens "${name}": ${token_file ? 'token_file' : 'token'}`
  const secret = (token_file ? readTextFile(token_file, setting) : (token ?? '')).trim()
  if (!/^[!-~]+$/.test(secret)) {
    const fault = secret === '' ? 'is empty' : 'has spaces, line breaks or non-ASCII characters'
    throw new SetupError(`${setting} ${fault}. Make a token with \`aria-cache token new\`.`)
  }
  return tokenDigest(secret)
}
