import type { Config } from './schema.js'
import { tokenFilesIn } from './token-variables.js'

/** The files that the settings name, and that a reload reads again. */
export function filesNamedIn({ server: { tls }, auth }: Config): string[] {
  return [
    tls?.cert_file,
    tls?.key_file,
    tls?.client_ca_file,
    auth.login?.client_secret_file,
    ...auth.tokens.map(({ token_file }) => token_file),
    ...(auth.tokens_dir ? tokenFilesIn(auth.tokens_dir) : []),
    ...auth.oidc.map(({ jwks_file }) => jwks_file),
  ].filter((file) => file !== undefined)
}
