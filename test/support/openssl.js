import { execFileSync } from 'node:child_process'
import fs from 'node:fs'
import { tempDir, writeFiles } from './data.js'

export const AUTHORITY = 'basicConstraints=critical,CA:TRUE\nkeyUsage=keyCertSign'
export const SERVER = 'subjectAltName=DNS:localhost,IP:127.0.0.1\nextendedKeyUsage=serverAuth'
export const CLIENT = 'extendedKeyUsage=clientAuth'
export const curve = (name) => `EC -pkeyopt ec_paramgen_curve:${name}`

/** Runs it among `files`, and returns what it prints. */
export function openssl(command, files = {}) {
  const cwd = writeFiles(tempDir(), files)
  execFileSync('openssl', [...command.split(' '), '-out', 'out'], { cwd, stdio: 'pipe' })
  return fs.readFileSync(`${cwd}/out`)
}

/** A key and its certificate in PEM. Without an `issuer` it is self-signed. */
export function issue(name, extensions, { issuer, algorithm = curve('P-256'), days = 2 } = {}) {
  const key = String(openssl(`genpkey -algorithm ${algorithm}`))
  const request = openssl(`req -new -key key -subj /CN=${name}`, { key })
  const signer = issuer ? '-CA ca -CAkey signer' : '-signkey signer'
  const files = { request, extensions, ca: issuer?.cert ?? '', signer: issuer?.key ?? key }
  const cert = openssl(`x509 -req -in request -extfile extensions -days ${days} ${signer}`, files)
  return { cert: String(cert), key }
}
