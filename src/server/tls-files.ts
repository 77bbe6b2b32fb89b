import { constants } from 'node:crypto'
import type { TlsOptions } from 'node:tls'
import type { Draft } from '../config/draft/draft.js'
import type { Config } from '../config/schema.js'
import { readDamagedFile } from '../config/text-file.js'
import { orUndefined } from '../errors.js'
import { readAuthorities, stillListed } from './tls/authorities.js'
import { readKeyPair } from './tls/key-pair.js'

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
  // It stays a list when none is left, since an empty text would stand for the public authorities.
  const ca = Array.isArray(running.ca) ? stillListed(running.ca.map(String), pem) : undefined
  return { ...running, ...pair, ca }
}
