import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { decodeZstdStream } from '../../dist/content/zstd/decode-stream.js'
import { orUndefined } from '../../dist/errors.js'
import { BLOB, CHUNKS } from '../fixtures/format-2.js'
import { chance } from '../support/chance.js'
import { asBazel, chunkClient, digestsOf, GRPC, wholeOf } from '../support/chunks.js'
import {
  collect,
  diskUsage,
  eventually,
  filesIn,
  flipBit,
  IS_SOAK,
  inChunks,
  inLanes,
  KIB,
  MIB,
  seeded,
  tempDir,
  text,
} from '../support/data.js'
import { codeOf, digestOf } from '../support/grpc.js'
import { send } from '../support/http.js'
import { s3Error, startS3 } from '../support/s3.js'
import { ROOT, runCli, spawnServer, startServer } from '../support/servers.js'
import { whenSent } from '../support/upstream.js'

const ROUNDS = IS_SOAK ? 100 : 6
const MAX_BYTES = 16 * MIB
const env = { ARIA_CACHE_GRPC_LISTEN: GRPC.listen }
const below = chance('chunks')
const asZstd = { headers: { 'accept-encoding': 'zstd' } }

/** `right`, `missing`, `cut`, or what is wrong. */
async function outcomeOf(client, whole, isZstd) {
  const answer = await client.get(whole, isZstd ? asZstd : {}).catch(() => undefined)
  if (!answer) return 'cut'
  if (answer.status !== 200) return answer.status === 404 ? 'missing' : `status ${answer.status}`
  const body = isZstd ? await collect(decodeZstdStream(inChunks(answer.body, MIB))) : answer.body
  return body.equals(whole) ? 'right' : 'wrong bytes'
}

t.test(`${ROUNDS} kills during splices and eviction give no wrong bytes`, async (t) => {
  const dir = tempDir()
  const start = () => spawnServer(t, { dir, env, args: ['--max-size', String(MAX_BYTES)] })
  const chunkOf = (id) => seeded(id, [3 * KIB, 90 * KIB, 400 * KIB][id % 3])
  const outcomes = new Set()
  let [server, newest] = [await start(), 10]
  for (let round = 0; round < ROUNDS; round++) {
    let client = chunkClient(t, server)
    const tried = []
    let killing
    await inLanes(4, 4, async () => {
      while (server.child.signalCode === null) {
        newest += 3
        const parts = Array.from({ length: 6 }, () => chunkOf(Math.max(0, newest - below(40))))
        if (tried.push(parts) === 40)
          killing = setTimeout(below(30)).then(() => server.stop('SIGKILL'))
        await client.store(parts).catch(() => {}) // Eviction or the kill has come between.
        outcomes.add(await outcomeOf(client, wholeOf(tried[below(tried.length)]), below(2)))
      }
    })
    await killing
    t.ok(diskUsage(dir) <= MAX_BYTES)
    server = await start()
    client = chunkClient(t, server)
    for (const parts of tried.slice(-12)) {
      const [whole, isThere] = [wholeOf(parts), !(await client.lacks(wholeOf(parts)))]
      t.equal(await outcomeOf(client, whole, below(2)), isThere ? 'right' : 'missing')
      t.same(await client.split(whole), isThere ? digestsOf(parts) : 'NOT_FOUND')
    }
  }
  t.same([...outcomes].filter((one) => one !== 'cut').sort(), ['missing', 'right'])
  t.ok(newest * 150 * KIB > 3 * MAX_BYTES, 'the cache has turned over')
  await server.stop()
  t.match(await runCli(['check', '--dir', dir]), { code: 0, stdout: /Problems found: 0/ })
})

t.test('a damaged chunk ends the read, is found by check, and can be uploaded again', async (t) => {
  const settings = { grpc: GRPC, storage: { dir: tempDir() } }
  const parts = [1, 2, 3].map((n) => seeded(n, 600 * KIB))
  const first = await startServer(t, settings)
  const whole = await chunkClient(t, first).store(parts)
  await first.close()
  flipBit(filesIn(`${first.dir}/blobs`).at(-1), -100)
  const checked = await runCli(['check', '--dir', first.dir])
  t.match(checked, { code: 1, stdout: /Problems found: 1/ })

  const client = chunkClient(t, await startServer(t, settings))
  t.equal(await codeOf(client.read(whole)), 'DATA_LOSS')
  t.ok(await client.lacks(whole))
  t.ok(await client.serves(await client.store(parts)))
})

t.test('the longest list holds up nobody, and abandoned reads leave no file open', async (t) => {
  const server = await spawnServer(t, { env })
  const client = chunkClient(t, server)
  const distinct = Array.from({ length: 64 }, () => text(2 * KIB))
  await client.put(...distinct)
  const digests = digestsOf(distinct)
  const [parts, chunks] = [distinct, digests].map((some) => Array(512).fill(some).flat())
  const whole = wholeOf(parts)
  const splicing = client.spliceDigests(digestOf(whole), chunks)
  let [isDone, answers] = [false, 0]
  void splicing.finally(() => {
    isDone = true
  })
  for (; !isDone; answers++) await client.serves(distinct[0])
  t.ok(answers > 20, `${answers} reads were answered meanwhile`)
  t.equal((await client.split(whole)).length, 32_768)
  t.ok(await client.serves(whole))

  const large = await client.store(Array.from({ length: 40 }, (_, n) => seeded(n, 600 * KIB)))
  const { hash, sizeBytes } = digestOf(large)
  await inLanes(10, 40, () =>
    client.grpc
      .open('Read', [1, `blobs/${hash}/${sizeBytes}`])
      .take(2)
      .toArray(),
  )
  const fds = `/proc/${server.child.pid}/fd`
  const isBlobFile = (fd) => orUndefined(() => fs.readlinkSync(`${fds}/${fd}`))?.endsWith('.zst')
  await eventually('every chunk is closed', () => !fs.readdirSync(fds).some(isBlobFile))
  t.ok(await client.serves(large))
})

t.test('replicas on a bucket agree on lists, and on lost reads', async (t) => {
  const s3 = await startS3(t)
  const fixture = `${ROOT}test/fixtures/format-2/bucket`
  for (const file of filesIn(fixture)) {
    const path = file.replace(fixture, `/${s3.settings.bucket}`)
    await send(s3.settings.endpoint, 'PUT', path, { body: fs.readFileSync(file) })
  }
  const settings = { grpc: GRPC, storage: { backend: 's3', s3: s3.settings } }
  const servers = [await startServer(t, settings), await startServer(t, settings)]
  const [a, b] = servers.map((server) => chunkClient(t, server))
  t.same([await a.split(BLOB), await outcomeOf(b, BLOB, true)], [digestsOf(CHUNKS), 'right'])

  await a.delete(CHUNKS[0])
  await a.put(BLOB)
  await eventually('the other has the whole', async () => (await b.split(BLOB)) === 'NOT_FOUND')
  t.ok(await b.serves(BLOB))
  await a.delete(BLOB)
  await a.store(CHUNKS)
  await eventually('the other has the list', async () => (await b.split(BLOB)) !== 'NOT_FOUND')

  const large = Buffer.alloc(3 * MIB)
  await a.put(large)
  const as = (server, action) => chunkClient(t, server, '', { headers: asBazel(action) })
  t.equal(await codeOf(as(servers[0], 'x').read(text(9))), 'NOT_FOUND')
  t.equal(await codeOf(as(servers[1], 'x').read(large)), 'NOT_FOUND')
  t.equal(await codeOf(as(servers[1], 'y').read(large)), 'OK')
  s3.intercept = ({ method, url }) =>
    method === 'PUT' && url.pathname.endsWith('lost-reads.json') && s3Error(403, 'AccessDenied')
  t.equal(await codeOf(as(servers[0], 'z').read(text(9))), 'FAILED_PRECONDITION')
  for (const server of servers) await server.close()
})

t.test('many spliced blobs pass up and down a chain of three at once', async (t) => {
  const origin = await startServer(t, { grpc: GRPC })
  const before = ({ url }, more) =>
    startServer(t, { grpc: GRPC, upstream: { url, write: true }, ...more })
  const shared = seeded('shared', 300 * KIB)
  const blobs = Array.from({ length: 80 }, (_, n) => [shared, seeded(n, 300 * KIB), shared])
  const upper = await before(origin)
  const writing = await before(upper)
  const writer = chunkClient(t, writing)
  await inLanes(8, blobs.length, (n) => writer.store(blobs[n]))
  for (const server of [writing, upper]) await whenSent(server)
  t.ok((await origin.metric('received_bytes_total')) < 1.2 * 81 * 300 * KIB)

  const middle = await before(origin)
  const reader = chunkClient(t, await before(middle, { server: { workers: 2 } }))
  const served = await Promise.all(blobs.map((parts) => reader.serves(wholeOf(parts))))
  t.same([...new Set(served)], [true])
  t.ok((await origin.metric('sent_bytes_total')) < 1.2 * 81 * 300 * KIB)
  t.same(await reader.split(wholeOf(blobs[0])), digestsOf(blobs[0]))
})
