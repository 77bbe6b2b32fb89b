// Everything that calls out, where a proxy is the only way. No name here resolves without it.
import fs from 'node:fs'
import t from 'tap'
import { assetClient, sriOf, startOrigin } from '../support/assets.js'
import { makeCertificate } from '../support/certificate.js'
import { FRONTS, project } from '../support/client.js'
import { collect, eventually, MIB, sha256, tempDir, text, writeFiles } from '../support/data.js'
import { freePort, send } from '../support/http.js'
import { AUDIENCE, startIssuer } from '../support/issuer.js'
import { hidden, startProxy } from '../support/proxy.js'
import { s3Variables, startS3 } from '../support/s3.js'
import { launch, run, runCli, spawnServer, startServer, TOKENS } from '../support/servers.js'
import { needs } from '../support/tools.js'

const NAMES = ['assets', 'bucket', 'cache', 'github', 'issuer', 'sts', 'upstream']
const { cert, key, tls } = await makeCertificate(
  'company',
  tempDir(),
  NAMES.map((name) => `${name}.invalid`),
)

/** An https:// URL under that name, for `files` or for all that a plain server has. */
async function secured(t, name, target) {
  const pass = async (response, request) => {
    const { method, url } = request
    // The emulator would take the name for a bucket's.
    const { host: _name, ...headers } = request.headers
    const answer = await send(target, method, url, { headers, body: await collect(request) })
    response.writeHead(answer.status, answer.headers).end(answer.body)
  }
  const files = typeof target === 'string' ? new Proxy({}, { get: () => pass }) : target
  return hidden((await startOrigin(t, files, { cert, key })).url, name)
}

const ASSUMED = `<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>
<AccessKeyId>S3RVER</AccessKeyId><SecretAccessKey>S3RVER</SecretAccessKey><SessionToken>assumed</SessionToken>
<Expiration>2099-01-01T00:00:00Z</Expiration></Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`

t.test('a server, its commands and aria-run work through a proxy that only tunnels', async (t) => {
  const proxy = await startProxy(t, { credential: 'me:secret' })
  const way = { https_proxy: proxy.url.replace('//', '//me:secret@'), SSL_CERT_FILE: tls.cert_file }
  const [s3, issuer] = [await startS3(t), await startIssuer(t)]
  const far = await startServer(t, { auth: { tokens: TOKENS } })
  const farUrl = await secured(t, 'upstream', far.url)
  issuer.url = await secured(t, 'issuer', issuer.url)
  const asset = text(MIB)
  const assets = await secured(t, 'assets', { '/a': asset })
  const dir = writeFiles(tempDir(), {
    'identity-token': 'a pod',
    'config.toml': `
      server.tls = { cert_file = "${tls.cert_file}", key_file = "${tls.key_file}" }
      grpc.listen = "127.0.0.1:0"
      assets.allow = ["${assets}"]
      upstream = { url = "${farUrl}", token = "write-secret", write = true }
      [[auth.oidc]]
      name = "ci"
      issuer = "${issuer.url}"
      audience = "${AUDIENCE}"
      rules = [{ claims = { sub = "job" }, scopes = ["read", "write"] }]`,
  })
  const near = await spawnServer(t, {
    args: ['--config', `${dir}/config.toml`],
    env: {
      ...way,
      ...s3Variables({
        ...s3.settings,
        endpoint: await secured(t, 'bucket', s3.settings.endpoint),
      }),
      AWS_EC2_METADATA_DISABLED: 'true',
      AWS_ENDPOINT_URL_STS: await secured(t, 'sts', { '/': ASSUMED }),
      AWS_ROLE_ARN: 'arn:aws:iam::1:role/cache',
      AWS_WEB_IDENTITY_TOKEN_FILE: `${dir}/identity-token`,
    },
  })

  const url = hidden(near.url, 'cache')
  const runner = await secured(t, 'github', { '/': JSON.stringify({ value: await issuer.sign() }) })
  const exchanged = await runCli(['token', 'exchange', '--url', url], {
    env: { ...way, ACTIONS_ID_TOKEN_REQUEST_URL: runner, ACTIONS_ID_TOKEN_REQUEST_TOKEN: 'a' },
  })
  t.has(exchanged, { code: 0, stderr: '' })
  const token = exchanged.stdout.trim()
  const outcomeAt = async (remote, credential, front, ...flags) => {
    const env = { ...way, ARIA_CACHE_REMOTE: remote, ARIA_CACHE_AUTH_TOKEN: credential }
    const checkout = project({}, env, FRONTS[front])
    const command = ['sh', '-c', 'head -c 20000000 /dev/urandom >out']
    const { outcome } = await checkout.run([...flags, '--output', 'out', '--', ...command])
    t.equal((await checkout.cli(['flush'])).stderr, '')
    return outcome
  }
  // On a busy machine, the command may start before the download has ended.
  const whenHit = (...place) =>
    eventually(
      'it hits',
      async () =>
        (await outcomeAt(...place, 'aria-cache run', '--cache-readonly')) === 'remote hit',
    )
  t.equal(await outcomeAt(url, token, 'aria-run'), 'miss')
  await whenHit(url, token)
  t.ok(s3.requests.some(({ operation }) => operation === 'CompleteMultipartUpload'))
  await eventually('the upstream has the result', async () => (await far.metric('entries')) >= 2)
  await whenHit(farUrl, 'read-secret')

  const fetched = await assetClient(t, near, token, '', { ca: cert }).fetch(`${assets}/a`, {
    'checksum.sri': sriOf(asset),
  })
  t.equal(fetched.hash, sha256(asset))
  t.same([...new Set(proxy.seen.map((line) => /^CONNECT (\w+)/.exec(line)[1]))].sort(), NAMES)
  t.notMatch(near.output(), 'me:secret')
})

t.test("the system's authorities need no variable", needs('unshare'), async (t) => {
  const server = await startServer(t, { server: { tls }, auth: { tokens: TOKENS } })
  const bundle = '/etc/ssl/certs/ca-certificates.crt'
  const dir = writeFiles(tempDir(), { bundle: fs.readFileSync(bundle) + cert })
  const env = {
    ARIA_CACHE_REMOTE: server.url,
    ARIA_CACHE_AUTH_TOKEN: 'read-secret',
    ARIA_CACHE_READONLY: '1',
  }
  const command = [...FRONTS['aria-cache run'], '--output', 'out', '--', 'touch', 'out']
  const installed = [
    '--mount',
    'sh',
    '-c',
    `mount --bind ${dir}/bundle ${bundle} && exec "$@"`,
    'sh',
  ]
  t.match((await run(command[0], command.slice(1), { env })).stderr, /unknown authority/)
  t.has(await run('unshare', [...installed, ...command], { env }), { code: 0, stderr: '' })
})

t.test(
  'curl and we take the same way, through real proxies',
  needs('curl', 'tinyproxy', 'microsocks'),
  async (t) => {
    const server = await startServer(t, { auth: { anonymous: 'read-write' } })
    const [httpPort, socksPort] = [await freePort(), await freePort()]
    const settings = `Port ${httpPort}\nListen 127.0.0.1\nConnectPort 443\nBasicAuth me secret\n`
    for (const { child } of [
      launch('tinyproxy', ['-d', '-c', `${writeFiles(tempDir(), { settings })}/settings`]),
      launch('microsocks', ['-i', '127.0.0.1', '-p', socksPort, '-u', 'me', '-P', 'secret']),
    ]) {
      t.teardown(() => child.kill())
    }
    const [web, socks] = [
      `me:secret@127.0.0.1:${httpPort}`,
      `socks5h://me:secret@127.0.0.1:${socksPort}`,
    ]
    const curlGetsThrough = async (env) =>
      (await run('curl', ['-fs', `${server.url}/status`], { env })).code === 0
    for (const all_proxy of [web, socks])
      await eventually('a proxy listens', () => curlGetsThrough({ all_proxy }))

    const dead = `127.0.0.1:${await freePort()}`
    const outcomes = []
    for (const [at, env] of [
      { http_proxy: web },
      { ALL_PROXY: socks },
      { http_proxy: web.replace('secret', 'wrong') },
      { all_proxy: socks.replace('secret', 'wrong') },
      { HTTP_PROXY: dead, https_proxy: dead },
      { http_proxy: '', ALL_PROXY: dead },
      { http_proxy: dead, NO_PROXY: 'other, 127.0.0.0/8' },
      { http_proxy: dead, no_proxy: '0.0.1', NO_PROXY: '*' },
    ].entries()) {
      const command = [
        '--output',
        'out',
        '--',
        'sh',
        '-c',
        `head -c 300000 /dev/urandom >out # ${at}`,
      ]
      const [ci, dev] = [1, 2].map(() => project({}, { ...env, ARIA_CACHE_REMOTE: server.url }))
      const isUsed = !(await ci.run(command)).stderr.includes('without the remote cache')
      if (isUsed) await ci.cli(['flush'])
      outcomes.push(isUsed && (await dev.run(command)).outcome === 'remote hit')
      t.equal(outcomes[at], await curlGetsThrough(env), JSON.stringify(env))
    }
    t.same(outcomes, [true, true, false, false, true, false, true, false])
  },
)
