import { constants, X509Certificate } from 'node:crypto'
import { createSecureContext, type TlsOptions } from 'node:tls'
import type { Config } from '../config/schema.js'
import { readTextFile } from '../config/text-file.js'
import { messageOf, orUndefined, SetupError } from '../errors.js'

/** The options of both listeners, with the files that the settings name read and checked. */
export function readTlsFiles({ tls }: Config['server']): TlsOptions | undefined {
  if (!tls) return undefined
  const options = {
    cert: readTextFile(tls.cert_file, 'server.tls.cert_file'),
    key: readTextFile(tls.key_file, 'server.tls.key_file'),
    // A client could otherwise swap its certificate after it has been verified.
    secureOptions: constants.SSL_OP_NO_RENEGOTIATION,
  }
  try {
    createSecureContext(options)
  } catch (error) {
    throw new SetupError(
      `server.tls: cert_file and key_file must be a PEM certificate and its key (${messageOf(error)}).`,
    )
  }
  if (!tls.client_ca_file) return options
  const rejectUnauthorized = tls.client_certificate !== 'optional'
  return {
    ...options,
    ca: readAuthorities(tls.client_ca_file),
    requestCert: true,
    rejectUnauthorized,
  }
}

/**
 * A listener takes new files, but goes on asking for client certificates as it did at its start.
 * It also keeps its authorities, since without any it would trust the public ones.
 */
export function reloadedTls(running: TlsOptions, next = running): TlsOptions {
  const { ca, requestCert, rejectUnauthorized } = running
  return { ...next, ca: ca && (next.ca ?? ca), requestCert, rejectUnauthorized }
}

/** TLS itself takes any text for an empty list. */
function readAuthorities(file: string): string {
  const pem = readTextFile(file, 'server.tls.client_ca_file')
  if (orUndefined(() => new X509Certificate(pem))) return pem
  throw new SetupError(`server.tls.client_ca_file: ${file} holds no PEM certificate.`)
}
