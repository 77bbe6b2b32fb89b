/** The certificate authorities to trust: Node's own, the system's, and those that variables name. */
import fs from 'node:fs'
import tls from 'node:tls'
import { orUndefined, systemCode } from '../errors.js'
import { contextTrusting } from '../runtime/added-authorities.js'
import type { NetSettings } from './settings.js'

/** Of Debian and Alpine, Fedora, openSUSE, and macOS and the BSDs. The first that exists counts. */
const SYSTEM_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
]
const CERTIFICATE = /-----BEGIN CERTIFICATE-----[^-]+-----END CERTIFICATE-----/g
/** OpenSSL reads only these in a folder, as `openssl rehash` names them. */
const HASHED_NAME = /^[\da-f]{8}\.\d+$/

/** All in PEM. With `ca`, no other authority is trusted. */
export type Identity = Pick<tls.SecureContextOptions, 'ca' | 'cert' | 'key'>

export interface Trust {
  context: tls.SecureContext
  /** With the files that were named. They matter only once a certificate is refused. */
  problems: string[]
}

/** Keeps what it has read until one of the files changes. */
export class Authorities {
  #known: (Trust & { stamp: string }) | undefined

  constructor(private readonly settings: NetSettings) {}

  trustFor(identity: Identity = {}): Trust {
    if (identity.ca) return { context: tls.createSecureContext(identity), problems: [] }
    if (identity.cert) return this.#read(identity)
    const { SSL_CERT_DIR: dirs = [], NODE_EXTRA_CA_CERTS: extra } = this.settings
    const stamp = [this.#bundle, extra, ...dirs]
      .map((file) => file && orUndefined(() => fs.statSync(file).ctimeMs))
      .join()
    if (this.#known?.stamp !== stamp) this.#known = { ...this.#read(identity), stamp }
    return this.#known
  }

  get #bundle(): string | undefined {
    return this.settings.SSL_CERT_FILE ?? SYSTEM_BUNDLES.find((file) => fs.existsSync(file))
  }

  #read(identity: Identity): Trust {
    const { SSL_CERT_DIR: dirs = [], NODE_EXTRA_CA_CERTS: extra } = this.settings
    const problems: string[] = []
    const readWith = (file: string, read: () => string[]): string[] => {
      try {
        const found = read()
        if (found.length === 0) problems.push(`${file} holds no certificate in PEM`)
        return found
      } catch (error) {
        problems.push(`${file} cannot be read (${systemCode(error)})`)
        return []
      }
    }
    const inFile = (file: string): string[] =>
      readWith(file, () => fs.readFileSync(file, 'latin1').match(CERTIFICATE) ?? [])
    const inDir = (dir: string): string[] =>
      readWith(dir, () =>
        fs
          .readdirSync(dir)
          .flatMap((name) => (HASHED_NAME.test(name) ? inFile(`${dir}/${name}`) : [])),
      )
    const files = [...new Set([this.#bundle, extra])].filter((file) => file !== undefined)
    const all = [...files.flatMap(inFile), ...dirs.flatMap(inDir), ...inKeychain()]

    // Parsing is the slow part, and most of a system's authorities are Node's too.
    const more = new Map(all.map((pem) => [withoutSpaces(pem), pem]))
    for (const pem of tls.rootCertificates) more.delete(withoutSpaces(pem))
    // As with curl, an intermediate authority that is listed needs no root.
    const options = { ...identity, allowPartialTrustChain: true }
    return { context: contextTrusting([...more.values()], options), problems }
  }
}

function withoutSpaces(pem: string): string {
  return pem.replace(/\s+/g, '')
}

/** macOS keeps a company's authority in no file. Node reads it from version 22.15. */
function inKeychain(): string[] {
  const newer: object & { getCACertificates?(store: string): string[] } = tls
  return (process.platform === 'darwin' && newer.getCACertificates?.('system')) || []
}
