// Every set of TLS files either works on both ports, or is refused with the cause.
import https from 'node:https'
import t from 'tap'
import { eventually, tempDir, writeFiles } from '../../support/data.js'
import { codeOf, grpcClient } from '../../support/grpc.js'
import { clientOf } from '../../support/http.js'
import { AUTHORITY, CLIENT, curve, issue, openssl, SERVER } from '../../support/openssl.js'
import { spawnServer, startServer } from '../../support/servers.js'
import { needs } from '../../support/tools.js'

const { skip } = needs('openssl')
if (skip) {
  t.plan(0, skip)
  process.exit()
}

const root = issue('root', AUTHORITY)
const [issuing, sibling] = ['issuing', 'sibling'].map((name) =>
  issue(name, AUTHORITY, { issuer: root }),
)
const serverWith = (more) => issue('localhost', SERVER, { issuer: issuing, ...more })
const [own, rsa] = [serverWith(), serverWith({ algorithm: 'RSA' })]
const clientUnder = (issuer) => issue('ci', CLIENT, { issuer })
const withChain = ({ cert, key }, ...chain) => ({
  cert: cert + chain.map((one) => one.cert).join(''),
  key,
})
const client = clientUnder(issuing)

const pairOf = ({ cert, key }) => ({ cert: cert + issuing.cert, key })
const GOOD = { ...pairOf(own), ca: root.cert + issuing.cert }
const each = (change) =>
  Object.fromEntries(Object.entries(GOOD).map(([name, text]) => [name, change(text)]))

const WORKING = {
  'an RSA key': pairOf(rsa),
  'a key in PKCS #1': { ...pairOf(rsa), key: openssl('pkey -in key -traditional', rsa) },
  'a key after its curve': {
    key: `${openssl('ecparam -name prime256v1')}${openssl('ec -in key', own)}`,
  },
  'a P-384 key': pairOf(serverWith({ algorithm: curve('P-384') })),
  'a P-521 key': pairOf(serverWith({ algorithm: curve('P-521') })),
  'an Ed25519 key': pairOf(serverWith({ algorithm: 'ED25519' })),
  'an RSA-PSS key': pairOf(serverWith({ algorithm: 'RSA-PSS' })),
  'a chain from the root down': { cert: root.cert + issuing.cert + own.cert },
  'one file for the key and the chain': { cert: own.key + GOOD.cert, key: GOOD.cert + own.key },
  'descriptions between the blocks': { cert: openssl('x509 -in cert -text', own) + issuing.cert },
  'a byte-order mark before each block, and CRLF': each((text) =>
    text.replaceAll('-----BEGIN', '\uFEFF$&').replaceAll('\n', '\r\n'),
  ),
  'UTF-16': each((text) => Buffer.from(`\uFEFF${text}`, 'utf16le')),
  'indented lines': each((text) => text.replace(/^/gm, '    ')),
  'spaces for line breaks': each((text) => text.replaceAll('\n', ' ')),
  'a JSON string': each(JSON.stringify),
  'files joined without a line break': each((text) => text.replaceAll('-\n-', '--')),
  'only the issuing authority': { ca: issuing.cert },
  'that with empty trust settings': { ca: openssl('x509 -in cert -trustout', issuing) },
  'an expired authority beside it': { ca: issue('old', AUTHORITY, { days: -1 }).cert + GOOD.ca },
}

const cutShort = (pem) => pem.slice(0, 200)
const encrypted = (flags) => ({ key: openssl(`pkey -in key -aes256 -passout pass:x${flags}`, own) })
const REFUSED = [
  [
    { key: rsa.key },
    /key_file: .* key \(RSA\) that belongs to no .*"CN=localhost" \(EC prime256v1/,
  ],
  [{ cert: rsa.cert }, /key_file: .* key \(EC prime256v1\) that belongs to no .*\(RSA\)/],
  [{ key: sibling.key }, /key_file: .* belongs to no certificate/],
  [encrypted(''), /key_file: .* has an encrypted key/],
  [encrypted(' -traditional'), /key_file: .* has an encrypted key/],
  [{ key: cutShort(own.key) }, /key_file: .* "PRIVATE KEY" that is damaged/],
  [{ key: openssl('pkey -in key -pubout', own) }, /key_file: .* private key, only "PUBLIC KEY"/],
  [{ key: openssl('pkey -in key -outform der', rsa) }, /key_file: .* binary, like DER/],
  [{ key: '' }, /key_file: .* holds no PEM private key\./],
  [pairOf(serverWith({ algorithm: curve('secp256k1') })), /key_file: .* support \(EC secp256k1\)/],
  [pairOf(serverWith({ algorithm: 'ED448' })), /key_file: .* support \(ED448\)/],
  [pairOf(serverWith({ algorithm: 'RSA -pkeyopt rsa_keygen_bits:512' })), /key too small/],
  [{ cert: own.key, key: own.cert }, /cert_file: .* no PEM certificate, only "PRIVATE KEY"/],
  [{ cert: openssl('x509 -in cert -outform der', own) }, /cert_file: .* binary, like DER/],
  [{ cert: openssl('pkcs12 -export -in cert -inkey key -passout pass:', own) }, /PKCS #12/],
  [{ cert: own.cert + cutShort(issuing.cert) }, /cert_file: .* cut short: number 2/],
  [pairOf(serverWith({ days: -1 })), /cert_file: .* "CN=localhost", which expired on/],
  [pairOf(client), /cert_file: .* lacks serverAuth/],
  [{ ca: 'garbage' }, /client_ca_file: .* holds no PEM certificate\./],
  [{ ca: openssl('x509 -in cert -outform der', root) }, /client_ca_file: .* binary, like DER/],
  [{ ca: openssl('crl2pkcs7 -nocrl -certfile cert', root) }, /client_ca_file: .* only "PKCS7"/],
  [{ ca: `${cutShort(sibling.cert)}\n${GOOD.ca}` }, /client_ca_file: .* cut short: number 1/],
  [{ ca: GOOD.ca + clientUnder(sibling).cert }, /client_ca_file: .* "CN=ci", which is not an auth/],
]
/** A reload also takes these for the removal of the running authorities. */
const WITHOUT_AUTHORITY = [
  [{ ca: '' }, /client_ca_file: .* holds no PEM certificate\./],
  [{ ca: issue('old', AUTHORITY, { days: -1 }).cert }, /no usable authority: "CN=old" expired/],
  [
    { ca: issue('weak', AUTHORITY, { algorithm: 'RSA -pkeyopt rsa_keygen_bits:512' }).cert },
    /no usable authority: "CN=weak" has a key that is too small/,
  ],
]

function start(t, files) {
  const dir = writeFiles(tempDir(), { ...GOOD, ...files })
  return startServer(t, {
    storage: { backend: 'memory' },
    grpc: { listen: '127.0.0.1:0' },
    server: {
      tls: { cert_file: `${dir}/cert`, key_file: `${dir}/key`, client_ca_file: `${dir}/ca` },
    },
    auth: { certificates: [{ subject: 'ci' }] },
  })
}

/** Whether a client that trusts only the root gets in, over HTTP and over gRPC. */
async function getsIn(t, { url, grpcUrl }, identity = client) {
  const options = { ca: root.cert, ...identity }
  const http = clientOf(url, { protocol: 'https:', agent: new https.Agent(options) })
  const { status } = await http.get('/kv/a').catch(() => ({}))
  const code = await codeOf(grpcClient(t, grpcUrl, options).call('GetCapabilities'))
  return [status === 404, code === 'OK']
}
const [IN, OUT] = [
  [true, true],
  [false, false],
]

t.test('files work as people save them', async (t) => {
  for (const [name, files] of Object.entries(WORKING)) {
    await t.test(name, async (t) => t.same(await getsIn(t, await start(t, files)), IN))
  }
})

t.test('files that cannot work stop the start, with the cause', async (t) => {
  for (const [files, cause] of [...REFUSED, ...WITHOUT_AUTHORITY]) {
    await t.rejects(start(t, files), cause)
  }
})

t.test('an intermediate stands for itself, and not for its root or its siblings', async (t) => {
  const commentedOut = sibling.cert.replace(/^/gm, '# ')
  const server = await start(t, { ca: `${commentedOut}\n${issuing.cert}` })
  const below = issue('below', AUTHORITY, { issuer: issuing })
  const namesake = issue('issuing', AUTHORITY, { issuer: root })
  for (const [name, identity, expected] of [
    ['with its whole chain', withChain(client, issuing, root), IN],
    ['from an authority below it', withChain(clientUnder(below), below), IN],
    ['from the root', withChain(clientUnder(root), root), OUT],
    ['from a sibling', withChain(clientUnder(sibling), sibling, root), OUT],
    ['from a sibling with its name', withChain(clientUnder(namesake), namesake, root), OUT],
    ['from a client', withChain(clientUnder(client), client, issuing), OUT],
    ['expired', issue('ci', CLIENT, { issuer: issuing, days: -1 }), OUT],
    ['for servers only', issue('ci', SERVER, { issuer: issuing }), OUT],
  ]) {
    t.same(await getsIn(t, server, identity), expected, name)
  }
})

t.test('a reload takes files that work, and otherwise keeps the old and says why', async (t) => {
  const config = `[server.tls]\ncert_file = "cert"\nkey_file = "key"\nclient_ca_file = "ca"
    [grpc]\nlisten = "127.0.0.1:0"\n[[auth.certificates]]\nsubject = "ci"\n`
  const cwd = writeFiles(tempDir(), { ...GOOD, 'config.toml': config })
  const server = await spawnServer(t, { cwd })
  function reload(files) {
    writeFiles(cwd, { ...GOOD, ...files })
    server.child.kill('SIGHUP')
  }
  for (const [files, cause] of REFUSED) {
    const seen = server.logs().length
    reload(files)
    const isLogged = (line) => cause.test(line.cause ?? '')
    await eventually(`it logs ${cause}`, () => server.logs().slice(seen).some(isLogged))
    t.same(await getsIn(t, server), IN, String(cause))
  }
  reload({ ...pairOf(rsa), ca: sibling.cert })
  const other = clientUnder(sibling)
  await eventually('it has reloaded', async () => (await getsIn(t, server, other)).every(Boolean))
  t.same(await getsIn(t, server, withChain(client, issuing, root)), OUT)
})
