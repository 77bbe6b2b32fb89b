/** The authorities that may sign a client's certificate. */
import type { X509Certificate } from 'node:crypto'
import { createSecureContext } from 'node:tls'
import { systemCode } from '../../errors.js'
import { hasExpired, isSignedBy, nameOf } from './certificate-facts.js'
import { blocksIn, certificatesIn, type FiledCertificate, PemFile, toPem } from './pem.js'

/** OpenSSL's trust settings in DER, as `openssl x509 -addtrust clientAuth` appends them. */
const TRUSTED_FOR_CLIENTS = Buffer.from('300c300a06082b06010505070302', 'hex')

/** In PEM, one text each. Throws unless some client could be verified with them. */
export function readAuthorities(path: string): string[] {
  const file = new PemFile(path, 'server.tls.client_ca_file')
  const listed = file.certificates()
  const all = listed.map(({ x509 }) => x509)
  const stray = all.find((one) => !one.ca && !all.some((issuer) => isSignedBy(one, issuer)))
  if (stray) {
    throw file.error(`has ${nameOf(stray)}, which is not an authority. List the one that signed it`)
  }
  // A bundle may well have some that are of no use.
  const signers = all.filter((one) => one.ca || isSignedBy(one, one))
  if (signers.every(faultOf)) {
    throw file.error(`has no usable authority: ${signers.map(faultOf).join('; ')}`)
  }
  return listed.map(anchorOf)
}

/** An emptied file lists none. One that has only something else is a mistake, and changes nothing. */
export function stillListed(running: string[], text: string | undefined): string[] {
  if (text === undefined) return running
  const listed = new Set(fingerprintsIn(text))
  if (listed.size === 0 && text.trim() !== '') return running
  return running.filter((pem) => fingerprintsIn(pem).some((one) => listed.has(one)))
}

function fingerprintsIn(text: string): string[] {
  return certificatesIn(blocksIn(text)).flatMap((one) => one?.x509.fingerprint256 ?? [])
}

function faultOf(authority: X509Certificate): string | undefined {
  if (hasExpired(authority)) return `${nameOf(authority)} expired on ${authority.validTo}`
  try {
    // The least size of a key depends on the version of Node.
    createSecureContext({ cert: authority.toString() })
  } catch (error) {
    if (systemCode(error) === 'ERR_SSL_EE_KEY_TOO_SMALL') {
      return `${nameOf(authority)} has a key that is too small`
    }
  }
  return undefined
}

/**
 * OpenSSL ends a chain only at a root, or at a certificate with trust settings. So an intermediate
 * gets those, which say nothing for its root. A TLS server drops Node's `allowPartialTrustChain`.
 */
function anchorOf({ x509, der }: FiledCertificate): string {
  if (der.length > x509.raw.length) return toPem('TRUSTED CERTIFICATE', der)
  if (!x509.ca || isSignedBy(x509, x509)) return x509.toString()
  return toPem('TRUSTED CERTIFICATE', Buffer.concat([der, TRUSTED_FOR_CLIENTS]))
}
