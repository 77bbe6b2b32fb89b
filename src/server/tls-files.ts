import { constants, X509Certificate } from 'node:crypto'
import { createSecureContext, type TlsOptions } from 'node:tls'
import type { Draft } from '../config/draft/draft.js'
import type { Config } from '../config/schema.js'
import { readDamagedFile, readTextFile } from '../config/text-file.js'
import { messageOf, orUndefined, SetupError } from '../errors.js'

const PEM_CERTIFICATE = /-----BEGIN [A-Z0-9 ]*CERTIFICATE-----[^-]*-----END [A-Z0-9 ]+-----/g

/** The options of both listeners, with the files that the settings name read and checked. */
export function readTlsFiles({ tls }: Config['server']): TlsOptions | undefined {
  if (!tls) return undefined
  const options = {
    ...readKeyPair(tls.cert_file, tls.key_file),
    // A client could otherwise swap its certificate after it has been verified.
    secureOptions: constants.SSL_OP_NO_RENEGOTIATION,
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

/**
 * While the settings or their files have a mistake: a renewed certificate, which lets nobody in, and
 * of the running authorities those that are still listed.
 */
export function narrowedTls(running: TlsOptions, files: Draft['tls']): TlsOptions {
  const { cert_file, key_file, client_ca_file } = files
  const pair = cert_file && key_file && orUndefined(() => readKeyPair(cert_file, key_file))
  const pem = client_ca_file && readDamagedFile(client_ca_file)
  return { ...running, ...pair, ca: running.ca && stillListed(running.ca, pem) }
}

/** An emptied file lists none. One that has only something else is a mistake, and changes nothing. */
function stillListed(running: NonNullable<TlsOptions['ca']>, pem: string | undefined) {
  if (pem === undefined) return running
  const listed = authoritiesIn(pem)
  if (listed.size === 0 && pem.trim() !== '') return running
  const all = [...authoritiesIn([running].flat().join('\n'))]
  const kept = all.filter(([fingerprint]) => listed.has(fingerprint)).map(([, block]) => block)
  // As a list, since an empty text would stand for the public authorities.
  return kept.length === all.length ? running : kept
}

/** By fingerprint. */
function authoritiesIn(pem: string): Map<string, string> {
  const found = new Map<string, string>()
  for (const block of pem.match(PEM_CERTIFICATE) ?? []) {
    const certificate = orUndefined(() => new X509Certificate(block))
    if (certificate) found.set(certificate.fingerprint256, block)
  }
  return found
}

function readKeyPair(certFile: string, keyFile: string): { cert: string; key: string } {
  const pair = {
    cert: readTextFile(certFile, 'server.tls.cert_file'),
    key: readTextFile(keyFile, 'server.tls.key_file'),
  }
  try {
    createSecureContext(pair)
  } catch (error) {
    throw new SetupError(
      `server.tls: cert_file and key_file must be a PEM certificate and its key (${messageOf(error)}).`,
    )
  }
  return pair
}

/** TLS itself takes any text for an empty list. */
function readAuthorities(file: string): string {
  const pem = readTextFile(file, 'server.tls.client_ca_file')
  if (orUndefined(() => new X509Certificate(pem))) return pem
  throw new SetupError(`server.tls.client_ca_file: ${file} holds no PEM certificate.`)
}
