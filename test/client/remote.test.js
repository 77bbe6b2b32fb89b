import fs from 'node:fs'
import t from 'tap'
import { overviewOf } from '../support/api.js'
import { blake3, filesIn, flipBit } from '../support/data.js'
import { BUILD, FILES, startRemote } from '../support/remote-cache.js'

const remote = await startRemote(t)
const { server, requestsTo, checkout } = remote

const ci = checkout('main', 'write-secret')
await ci.run(BUILD)
await ci.cli(['flush'])

t.test('uploads skip known blobs, travel as zstd and end with the result', async (t) => {
  const earlier = requestsTo('main').length
  await ci.run(`${BUILD} again`)
  t.equal((await ci.cli(['flush'])).stderr, '')
  const uploads = requestsTo('main')
    .slice(earlier)
    .filter((line) => /^(HEAD|PUT)/.test(line))
  t.same(uploads.toSorted(), ['HEAD cas', 'HEAD cas', 'PUT ac', 'PUT ac', 'PUT cas zstd'])
  t.equal(uploads.at(-1), 'PUT ac')
  t.notOk(filesIn(ci.cacheDir).some((file) => fs.readFileSync(file).includes('write-secret')))
  await ci.run(BUILD)
})

t.test('a remote hit fills the local cache, and heals it', async (t) => {
  const dev = checkout('main')
  const outcomes = [(await dev.run(BUILD)).outcome, (await dev.run(BUILD)).outcome]
  const hash = blake3(ci.read('out'))
  flipBit(`${dev.cacheDir}/v1/cas/${hash.slice(0, 2)}/${hash}`, 5)
  t.same([...outcomes, (await dev.run(BUILD)).outcome], ['remote hit', 'local hit', 'remote hit'])
  t.ok(dev.read('out').equals(ci.read('out')))
})

t.test('nothing from the server is trusted', async (t) => {
  const renaming =
    (name) =>
    (url, { text }) =>
      url.includes('/ac/')
        ? Buffer.from(text.replace('"path":"log"', `"path":"${name}"`))
        : undefined
  for (const change of [
    renaming('build.sh'),
    renaming('log/../evil'),
    (url, { body }) =>
      url.includes('/cas/') && body.length === 5 ? Buffer.from('evil\n') : undefined,
  ]) {
    remote.tamper = change
    const dev = checkout('main')
    t.match(await dev.run(`--cache-readonly ${BUILD}`), { code: 0, outcome: 'miss' })
    t.same(
      [fs.readdirSync(dev.cwd), String(dev.read('log')), String(dev.read('build.sh'))],
      [['build.sh', 'log', 'out'], 'same\n', FILES['build.sh']],
    )
  }
})

t.test('a refused upload is reported by flush, and --cache-readonly tries none', async (t) => {
  const dev = checkout('other')
  await dev.run(`--cache-readonly ${BUILD}`)
  t.equal((await dev.cli(['flush'])).stderr, '')
  await dev.run(`${BUILD} again`)
  t.match(await dev.cli(['flush']), {
    code: 0,
    stderr: /403: this credential lacks the write scope/,
  })
})

t.test(
  'verifying names the differing output, keeps the rebuild and tells the server',
  async (t) => {
    const dev = checkout('main')
    t.match(
      (await dev.run(`--cache-verify=1 ${BUILD}`)).stderr,
      /differs from its rebuild in out\. /,
    )
    const rebuilt = dev.read('out')
    await dev.cli(['flush'])
    t.equal(await server.metric('verify_failures_total'), 1)
    t.equal((await dev.run(BUILD)).outcome, 'local hit')
    t.ok(dev.read('out').equals(rebuilt) && !rebuilt.equals(ci.read('out')))

    const report = (value) =>
      server.as('read-secret').send('POST', '/v1/reports', { body: JSON.stringify(value) })
    t.equal((await report({ type: 'other' })).status, 400)
    const flood = Array.from({ length: 125 }, () =>
      report({ type: 'verify-failure', action: blake3(''), outputs: [] }),
    )
    t.ok((await Promise.all(flood)).some(({ status }) => status === 429))
  },
)

t.test(
  'the dashboard counts a command once, and hears why it missed but no argument',
  async (t) => {
    const [builder, reader] = [checkout('counted', 'write-secret'), checkout('counted')]
    await builder.run(BUILD)
    await builder.cli(['flush'])
    t.equal((await reader.run(BUILD)).outcome, 'remote hit')
    t.equal((await reader.run(`--cache-readonly ${BUILD} password`)).outcome, 'miss')
    t.equal((await reader.cli(['flush'])).stderr, '')
    const { totals, missReasons } = await overviewOf(server.as('read-secret'), 'namespace=counted')
    t.has(totals, { hits: 1, misses: 2, timedHits: 1 })
    t.match(missReasons.map(({ reason }) => reason).sort(), [/^an argument added$/, /has not run/])
  },
)
