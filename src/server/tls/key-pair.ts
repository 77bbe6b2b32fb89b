/** The server's own certificate and key. */
import { createPrivateKey, type KeyObject, type X509Certificate } from 'node:crypto'
import { createSecureContext } from 'node:tls'
import { messageOf, orUndefined } from '../../errors.js'
import { hasExpired, isSignedBy, nameOf } from './certificate-facts.js'
import { PemFile, toPem } from './pem.js'

/** OpenSSL loads others too, and then finds no signature that a client takes. */
const TLS_KEY_TYPES = /^(?:RSA|RSA-PSS|EC (?:prime256v1|secp384r1|secp521r1)|ED25519)$/
/** The extended key usages "TLS server" and "any". */
const SERVER_USAGES = ['1.3.6.1.5.5.7.3.1', '2.5.29.37.0']

/** Throws unless a client could complete a handshake with them. */
export function readKeyPair(certPath: string, keyPath: string): { cert: string; key: string } {
  const certFile = new PemFile(certPath, 'server.tls.cert_file')
  const keyFile = new PemFile(keyPath, 'server.tls.key_file')
  const certificates = certFile.certificates().map(({ x509 }) => x509)
  const key = privateKeyIn(keyFile)
  // TLS itself compares a key only with a certificate of the same type.
  const matching = certificates.filter((one) => one.checkPrivateKey(key))
  const own = matching.find((one) => !hasExpired(one)) ?? matching[0]
  if (!own) {
    const others = certificates.map((one) => `${nameOf(one)} (${typeOf(one.publicKey)})`)
    throw keyFile.error(
      `has a key (${typeOf(key)}) that belongs to no certificate in ${certPath}: ${others.join(', ')}`,
    )
  }
  if (hasExpired(own)) throw certFile.error(`has ${nameOf(own)}, which expired on ${own.validTo}`)
  if (own.keyUsage && !own.keyUsage.some((usage) => SERVER_USAGES.includes(usage))) {
    throw certFile.error(`has ${nameOf(own)}, whose extended key usage lacks serverAuth`)
  }
  const others = certificates.filter((one) => !matching.includes(one))
  const pair = {
    cert: chainFrom(own, others).join(''),
    key: String(key.export({ format: 'pem', type: 'pkcs8' })),
  }
  try {
    createSecureContext(pair)
  } catch (error) {
    throw certFile.error(`is refused by OpenSSL (${messageOf(error)})`)
  }
  return pair
}

function privateKeyIn(file: PemFile): KeyObject {
  const block = file.blocks.find(({ label }) => label.endsWith('PRIVATE KEY'))
  if (!block) throw file.lacks('private key')
  const { label, der, isEncrypted } = block
  if (isEncrypted) throw file.error('has an encrypted key. Decrypt it with `openssl pkey`')
  const key = der && orUndefined(() => createPrivateKey(toPem(label, der)))
  if (!key) throw file.error(`has a "${label}" that is damaged, or in no format of OpenSSL's`)
  if (TLS_KEY_TYPES.test(typeOf(key))) return key
  throw file.error(
    `has a key of a type that clients do not support (${typeOf(key)}). Use RSA or P-256`,
  )
}

function typeOf({ asymmetricKeyType, asymmetricKeyDetails }: KeyObject): string {
  return `${asymmetricKeyType?.toUpperCase() ?? 'unknown'} ${asymmetricKeyDetails?.namedCurve ?? ''}`.trim()
}

/** Each certificate before its issuer, as clients need them, and then those that are left. */
function chainFrom(first: X509Certificate, others: X509Certificate[]): X509Certificate[] {
  const issuer = others.find((one) => isSignedBy(first, one))
  const left = others.filter((one) => one !== issuer)
  return [first, ...(issuer ? chainFrom(issuer, left) : left)]
}
