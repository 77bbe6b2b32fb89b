import { X509Certificate } from 'node:crypto'
import { readTextFile } from '../../config/text-file.js'
import { orUndefined, SetupError } from '../../errors.js'

/** A block whose first line has anything else before it is commented out, as for OpenSSL. */
const BLOCK =
  /^[ \t"']*-----BEGIN ([A-Z0-9 ]+)-----(.*?)(?:(-----END \1-----)|(?=^[ \t]*-----BEGIN)|(?!.))/gms

const NOT_PEM =
  'it is binary, like DER or PKCS #12, and must be PEM. ' +
  'Convert it with `openssl x509 -inform der`, `openssl pkey -inform der` or `openssl pkcs12 -nodes`'

export interface PemBlock {
  /** Such as "CERTIFICATE". */
  label: string
  /** Undefined if the block is damaged, or has no end. */
  der: Buffer | undefined
  isEncrypted: boolean
}

export interface FiledCertificate {
  x509: X509Certificate
  /** With the trust settings that OpenSSL may have appended. */
  der: Buffer
}

/** One of the files of [server.tls]. */
export class PemFile {
  readonly blocks: PemBlock[]

  constructor(
    private readonly path: string,
    private readonly setting: string,
  ) {
    this.blocks = blocksIn(readTextFile(path, setting, NOT_PEM))
  }

  /** `fault` follows the file's name. */
  error(fault: string): SetupError {
    return new SetupError(`${this.setting}: ${this.path} ${fault}.`)
  }

  lacks(wanted: string): SetupError {
    const labels = [...new Set(this.blocks.map(({ label }) => `"${label}"`))].join(' and ')
    return this.error(`holds no PEM ${wanted}${labels && `, only ${labels}`}`)
  }

  /** At least one. TLS itself would stop at a damaged one, and drop the rest in silence. */
  certificates(): FiledCertificate[] {
    const found = certificatesIn(this.blocks)
    if (found.length === 0) throw this.lacks('certificate')
    return found.map((one, at) => {
      if (!one) throw this.error(`has a certificate that is damaged or cut short: number ${at + 1}`)
      return one
    })
  }
}

/** Also those that were indented, put on one line, or joined without a line break between them. */
export function blocksIn(text: string): PemBlock[] {
  const lines = text.replace(/\\[rn]|\uFEFF/g, '\n').replace(/(-----END [A-Z0-9 ]+-----)/g, '$1\n')
  return [...lines.matchAll(BLOCK)].map(([, label = '', body = '', end]) => {
    const digits = body.replace(/\s/g, '')
    const isWhole = end !== undefined && /^[A-Za-z0-9+/]+=*$/.test(digits)
    return {
      label,
      der: isWhole ? Buffer.from(digits, 'base64') : undefined,
      isEncrypted: label.startsWith('ENCRYPTED') || digits.startsWith('Proc-Type:4,ENCRYPTED'),
    }
  })
}

/** With undefined for each that is damaged. */
export function certificatesIn(blocks: PemBlock[]): (FiledCertificate | undefined)[] {
  return blocks
    .filter(({ label }) => label.endsWith('CERTIFICATE'))
    .map(({ der }) => der && orUndefined(() => ({ x509: new X509Certificate(der), der })))
}

export function toPem(label: string, der: Buffer): string {
  const lines = der.toString('base64').replace(/.{1,64}/g, '$&\n')
  return `-----BEGIN ${label}-----\n${lines}-----END ${label}-----\n`
}
