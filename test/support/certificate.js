import { generate } from 'selfsigned'
import { tempDir, writeFiles } from './data.js'

/** A self-signed certificate for 127.0.0.1, as `server.tls` settings and as text to trust. */
export async function makeCertificate(commonName = 'localhost', dir = tempDir(), moreNames = []) {
  const altNames = [
    ...['localhost', ...moreNames].map((value) => ({ type: 2, value })),
    { type: 7, ip: '127.0.0.1' },
  ]
  const { cert, private: key } = await generate([{ name: 'commonName', value: commonName }], {
    keyType: 'ec',
    algorithm: 'sha256',
    extensions: [
      { name: 'basicConstraints', cA: true },
      { name: 'subjectAltName', altNames },
    ],
  })
  return saved(cert, key, dir)
}

/** A client's certificate, signed by one that `makeCertificate` made. */
export async function makeClientCertificate(commonName, authority, uri) {
  const { cert, private: key } = await generate([{ name: 'commonName', value: commonName }], {
    keyType: 'ec',
    algorithm: 'sha256',
    ca: { cert: authority.cert, key: authority.key },
    extensions: [
      { name: 'extKeyUsage', clientAuth: true },
      ...(uri ? [{ name: 'subjectAltName', altNames: [{ type: 6, value: uri }] }] : []),
    ],
  })
  return saved(cert, key, tempDir())
}

function saved(cert, key, dir) {
  writeFiles(dir, { 'cert.pem': cert, 'key.pem': key })
  return { tls: { cert_file: `${dir}/cert.pem`, key_file: `${dir}/key.pem` }, cert, key, dir }
}
