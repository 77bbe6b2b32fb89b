import type { X509Certificate } from 'node:crypto'

/** For a message. */
export function nameOf({ subject, subjectAltName }: X509Certificate): string {
  return `"${subject?.replaceAll('\n', ', ') || subjectAltName}"`
}

export function isSignedBy(certificate: X509Certificate, issuer: X509Certificate): boolean {
  return certificate.issuer === issuer.subject && certificate.verify(issuer.publicKey)
}

export function hasExpired({ validTo }: X509Certificate): boolean {
  return Date.parse(validTo) < Date.now()
}
