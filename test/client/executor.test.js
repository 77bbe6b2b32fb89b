// How the client speaks to an executor.
import { randomBytes } from 'node:crypto'
import fs from 'node:fs'
import t from 'tap'
import { BuildCache } from '../../dist/client/index.js'
import { makeCertificate, makeClientCertificate } from '../support/certificate.js'
import { FRONTS, project } from '../support/client.js'
import { eventually, MIB, tempDir } from '../support/data.js'
import { startFarm } from '../support/farm.js'
import { launch, succeed } from '../support/servers.js'
import { here, never, sorting, THERE, TRUSTING } from '../support/sorting.js'

for (const hash of ['sha256', 'blake3']) {
  t.test(`with ${hash}, only what is missing goes up, in batches or streams`, async (t) => {
    const farm = await startFarm(t, { hash, batchBytes: 50_000 })
    const names = ['empty', '\u{1f600}', '\uff21', "it's a $name", ...Array(40).keys()]
    const files = names.map((name, at) => [`tree/${name}`, randomBytes(at && 4000)])
    const dir = project(
      { ...Object.fromEntries(files), 'tree/sub/large': randomBytes(9 * MIB) },
      { ARIA_CACHE_EXECUTOR: `${farm.url}/a/b`, ...TRUSTING },
    )
    t.match(await dir.run('--input tree --output copy -- cp -R tree copy'), THERE)
    await succeed('diff', ['-r', 'tree', 'copy'], { cwd: dir.cwd })
    t.ok(farm.count('BatchUpdateBlobs') >= 4)
    t.same(
      [farm.count('Write'), farm.actions],
      [1, [{ instance: 'a/b', platform: {}, isCacheUsed: false }]],
    )

    farm.uploaded = 0
    t.match(await dir.run('--input tree --output other -- cp -R tree other'), THERE)
    t.equal(farm.count('Write'), 1)
    t.ok(farm.uploaded <= 4, 'the script, the two folders above it, and the action')
  })
}

t.test('its settings reach it, and the token of the cache does not', async (t) => {
  const farm = await startFarm(t)
  const dir = sorting(farm.url, { ARIA_CACHE_AUTH_TOKEN: 'cache-secret' })
  t.match(await dir.sort(), THERE)
  t.same(
    farm.calls.flatMap(({ headers }) => headers.authorization ?? []),
    [],
  )
  t.match(await dir.sort({ ARIA_CACHE_KEEP_ENV: '1' }), here('every secret'))

  farm.calls.length = 0
  const settings = {
    ARIA_CACHE_EXECUTOR_AUTH_TOKEN: 'farm-secret',
    ARIA_CACHE_EXECUTOR_PLATFORM: 'pool=a,b, container-image=docker://x@sha256:1=2',
  }
  t.match(await dir.sort(settings), THERE)
  t.same(
    [...new Set(farm.calls.map(({ headers }) => headers.authorization))],
    ['Bearer farm-secret'],
  )
  t.same(farm.actions.at(-1).platform, { 'container-image': 'docker://x@sha256:1=2', pool: 'a,b' })
  t.notMatch(String(Buffer.concat([...farm.blobs.values()])), /secret/)
  t.match((await dir.cli(['stats'])).stdout, /Misses: +3\nRan remotely: +2\n/)
})

t.test('a setting that cannot be is named', async (t) => {
  const dir = sorting('grpc://127.0.0.1:1')
  for (const [name, value] of [
    ['ARIA_CACHE_EXECUTOR', 'http://127.0.0.1:1'],
    ['ARIA_CACHE_EXECUTOR', 'grpc://user:secret@127.0.0.1:1'],
    ['ARIA_CACHE_EXECUTOR', 'grpc://127.0.0.1:99999'],
    ['ARIA_CACHE_EXECUTOR_TIMEOUT', 'soon'],
    ['ARIA_CACHE_EXECUTOR_PLATFORM', 'linux'],
    ['ARIA_CACHE_EXECUTOR_AUTH_TOKEN', 'a secret'],
    ['ARIA_CACHE_EXECUTOR_HEADERS', 'secret'],
    ['ARIA_CACHE_EXECUTOR_HEADERS', 'x-key=a\r\nb: secret'],
    ['ARIA_CACHE_EXECUTOR_HEADERS', ':path=secret'],
    ['ARIA_CACHE_EXECUTOR_HEADERS', 'te=secret'],
  ]) {
    const { code, stderr } = await dir.sort({ [name]: value })
    t.same(
      [code > 0, stderr.includes(`${name} must be`), stderr.includes('secret')],
      [true, true, false],
    )
  }
  t.throws(() => new BuildCache({ executor: { url: 'nowhere' } }), /executor must be grpc:/)
})

t.test('the library sends its misses there too', async (t) => {
  const { url } = await startFarm(t)
  const { cwd, cacheDir: dir, read } = project({ in: 'text' })
  const cache = new BuildCache({ cwd, dir, trustDeclared: true, executor: { url } })
  const result = await cache.run({ command: ['cp', 'in', 'out'], outputs: ['out'] })
  t.same([result.reasons[0], String(read('out'))], ['it ran on the executor', 'text'])
})

for (const [name, front] of Object.entries(FRONTS)) {
  t.test(`${name} checks its certificate, and shows one`, async (t) => {
    const authority = await makeCertificate()
    const { tls } = await makeClientCertificate('developer', authority)
    const farm = await startFarm(t, { tls: { ...authority, needsClient: true } })
    const own = { ARIA_CACHE_EXECUTOR_CERT: tls.cert_file, ARIA_CACHE_EXECUTOR_KEY: tls.key_file }
    const trusting = { ARIA_CACHE_EXECUTOR_CA: authority.tls.cert_file }
    const dir = sorting(farm.url, {}, front)
    t.match(await dir.sort(own), here('self.signed'))
    t.match(await dir.sort(trusting), here('UNAVAILABLE'))
    t.match(await dir.sort({ ARIA_CACHE_EXECUTOR_CA: 'missing.pem' }), here('missing.pem'))
    t.equal(farm.calls.length, 0)
    t.match(await dir.sort({ ...own, ...trusting }), THERE)
    t.match(await dir.sort({ ...own, NODE_EXTRA_CA_CERTS: authority.tls.cert_file }), THERE)
  })

  t.test(`Ctrl-C ends the wait of ${name}`, async (t) => {
    const farm = await startFarm(t)
    farm.hold = never
    const dir = sorting(farm.url, {}, front)
    dir.write({ in: 'a\n' })
    const args = [...front.slice(1), ...'--output out -- sort in -o out'.split(' ')]
    const temporary = tempDir()
    const waiting = launch(front[0], args, {
      cwd: dir.cwd,
      env: { ...dir.variables, TMPDIR: temporary },
    })
    await eventually('it is queued', () => farm.actions.length === 1)
    // It can cancel only an operation whose name has reached it, as asking again shows.
    await farm.named()
    farm.cut()
    await eventually('it asks again', () => farm.count('WaitExecution'))
    waiting.child.kill('SIGINT')
    t.equal(await waiting.exited, 'SIGINT')
    await eventually('it is cancelled', () => farm.count('CancelOperation') === 1)
    t.same([fs.readdirSync(dir.cwd), fs.readdirSync(temporary)], [['in'], []])
    farm.hold = () => {}
    t.match(await dir.run('--output out -- sort in -o out'), THERE)
  })
}
