// Who waits, who gives way, and that a client which is alone loses nothing.
import t from 'tap'
import { assetClient, sriOf, startOrigin } from '../../support/assets.js'
import { eventually, inLanes, KIB, MIB, seeded, sha256, text } from '../../support/data.js'
import {
  calls,
  GREED_ENV,
  OTHER_WRITER,
  READER,
  readOf,
  stock,
  WRITER,
  whole,
} from '../../support/greed.js'
import { codeOf, digestOf, grpcClient, writeRequests } from '../../support/grpc.js'
import { openRequest } from '../../support/http.js'
import { digest, joined, message } from '../../support/protobuf.js'
import { spawnServer } from '../../support/servers.js'

const times = (count, make) => Array.from({ length: count }, (_, n) => make(n))
const start = (t, env) => spawnServer(t, { env: { ...GREED_ENV, ...env } })
const until = (server, name, holds) =>
  eventually(`${name} is as expected`, async () => holds(await server.metric(name)))

/** Resolves to each call's status and the length of its answer. */
const outcomesOf = (streams) =>
  Promise.all(
    streams.map(async (stream) => {
      let [status, bytes] = [undefined, 0]
      const note = (headers) => {
        status ??= headers['grpc-status']
      }
      stream.on('response', note).on('trailers', note)
      for await (const chunk of stream) bytes += chunk.length
      return { status, bytes }
    }),
  )

t.setTimeout(900_000)
const server = await start(t)
const stocked = await stock(server.as(WRITER))

t.test('batches beyond the budget wait, and are all answered once they are read', async (t) => {
  const write = whole(message([2, digest(stocked.batch)]))
  const streams = await calls(t, server, 'BatchReadBlobs', { each: 250, write })
  await until(server, 'waiting_for_memory', (waiting) => waiting > 100)
  const outcomes = await outcomesOf(streams)
  t.equal(outcomes.filter(({ status, bytes }) => status === '0' && bytes > 3_900_000).length, 250)
})

t.test('the longest lists, sent all at once, are all answered', async (t) => {
  const request = joined(times(200_000, (n) => [2, digest(digestOf(Buffer.from(`${n}`)))]))
  const streams = await calls(t, server, 'FindMissingBlobs', { each: 12, write: whole(request) })
  t.same(await outcomesOf(streams), Array(12).fill({ status: '0', bytes: request.length + 5 }))
})

t.test('many readers of a long result all get it', async (t) => {
  const write = whole(message([2, digest(stocked.result)]))
  const streams = await calls(t, server, 'GetActionResult', { connections: 3, each: 2, write })
  t.same(new Set((await outcomesOf(streams)).map(({ status }) => status)), new Set(['0']))
})

t.test('a thousand uploads at once are all stored', async (t) => {
  const clients = times(4, () => grpcClient(t, server.grpcUrl, { token: WRITER }))
  const base = seeded('base', 600 * KIB)
  const codes = times(1000, (n) => {
    const blob = Buffer.concat([Buffer.from(`${n}`), base])
    const resource = `uploads/u/blobs/${sha256(blob)}/${blob.length}`
    return codeOf(clients[n % 4].write(writeRequests(resource, blob)))
  })
  t.same(new Set(await Promise.all(codes)), new Set(['OK']))
  const statuses = new Set()
  const writer = server.as(WRITER)
  await inLanes(1000, 1000, async (n) => statuses.add((await writer.put(`/kv/${n}`, base)).status))
  t.same(statuses, new Set([200]))
})

t.test('a credential that is alone can have every transfer open', async (t) => {
  const body = seeded('body', 300 * KIB)
  const headers = { authorization: `Bearer ${WRITER}`, 'content-length': body.length }
  const uploads = []
  for (let n = 0; n < 2048; n++)
    uploads.push(await openRequest(server.url, 'PUT', `/kv/${n}`, headers))
  t.teardown(() => uploads.map((socket) => socket.destroy()))
  await until(server, 'open_transfers', (open) => open === 2048)
  await inLanes(64, uploads.length, async (n) => {
    uploads[n].write(body)
    await eventually('it is answered', () => uploads[n].received)
  })
  t.same(new Set(uploads.map(({ received }) => received.slice(0, 12))), new Set(['HTTP/1.1 200']))
})

t.test('a client is served beside stalled reads with its own token', async (t) => {
  const write = whole(readOf(stocked.large))
  await calls(t, server, 'Read', { connections: 4, each: 512, write })
  await until(server, 'waiting_for_memory', (waiting) => waiting > 100)
  const grpc = grpcClient(t, server.grpcUrl, { token: READER })
  const { hash, sizeBytes } = stocked.large
  t.equal(sha256(await grpc.read(`blobs/${hash}/${sizeBytes}`)), hash)
  t.ok(await server.as(WRITER).upload(text(MIB)))
})

for (const workers of ['1', '2']) {
  const env = { ARIA_CACHE_SERVER_MAX_TRANSFERS: '16', ARIA_CACHE_SERVER_WORKERS: workers }

  t.test(`stalled reads with every transfer give way to uploads, with ${workers}`, async (t) => {
    const server = await start(t, env)
    const large = seeded('large', 24 * MIB)
    await server.as(WRITER).put(`/cas/${sha256(large)}`, large)
    await calls(t, server, 'Read', { each: 16, write: whole(readOf(digestOf(large))) })
    await until(server, 'open_transfers', (open) => open === 16)
    // Each comes on a new connection, so every worker gets some.
    const puts = times(6, (n) => server.as(WRITER).put(`/kv/${n}`, text(MIB), { agent: false }))
    t.same(
      (await Promise.all(puts)).map(({ status }) => status),
      Array(6).fill(200),
    )
    t.ok((await server.metric('gave_way_total', { allowance: 'transfers' })) <= 6)
  })
}

t.test('stalled work goes first, and the heaviest cannot take from the others', async (t) => {
  const server = await start(t, {
    ARIA_CACHE_SERVER_MAX_TRANSFERS: '4',
    ARIA_CACHE_SERVER_WORKERS: '1',
  })
  const begin = async (token, n) => {
    const headers = { authorization: `Bearer ${token}`, 'content-length': MIB }
    const socket = await openRequest(server.url, 'PUT', `/kv/${n}`, headers)
    t.teardown(() => socket.destroy())
    socket.left = MIB
    return socket
  }
  const send = (socket, bytes) => {
    socket.left -= bytes
    socket.write(Buffer.alloc(bytes))
  }
  const uploads = []
  for (let n = 0; n < 4; n++) uploads.push(await begin(WRITER, n))
  const [stalled] = uploads.splice(2, 1)
  const dripping = setInterval(() => {
    for (const socket of uploads) send(socket, 1)
  }, 5)
  t.teardown(() => clearInterval(dripping))
  await until(server, 'open_transfers', (open) => open === 4)

  const light = await begin(OTHER_WRITER, 'light')
  await eventually('one gives way', () => stalled.received)
  t.match(stalled.received, /^HTTP\/1.1 503.*max_transfers/s)
  await until(server, 'open_transfers', (open) => open === 4)
  t.equal((await server.as(WRITER).put('/kv/more', 'more')).status, 503)

  clearInterval(dripping)
  for (const socket of [...uploads, light]) send(socket, socket.left)
  for (const socket of [...uploads, light]) {
    t.match(await eventually('it ends', () => socket.received), /^HTTP\/1.1 200/)
  }
})

t.test('work that only drips gives way too', async (t) => {
  const server = await start(t, { ARIA_CACHE_SERVER_MAX_TRANSFERS: '4' })
  const headers = { authorization: `Bearer ${WRITER}`, 'content-length': MIB }
  const uploads = await Promise.all(
    times(4, (n) => openRequest(server.url, 'PUT', `/kv/${n}`, headers)),
  )
  const dripping = setInterval(() => {
    for (const socket of uploads) socket.write('x')
  }, 5)
  t.teardown(() => clearInterval(dripping))
  await until(server, 'open_transfers', (open) => open === 4)
  t.equal((await server.as(OTHER_WRITER).put('/kv/other', 'other')).status, 200)
})

t.test("a reader's downloads from a silent origin give way to a writer's", async (t) => {
  const file = text(1000)
  const silent = Object.fromEntries(times(4, (n) => [`/silent-${n}`, () => {}]))
  const origin = await startOrigin(t, { '/file': file, ...silent })
  const server = await start(t, {
    ARIA_CACHE_SERVER_MAX_TRANSFERS: '16',
    ARIA_CACHE_SERVER_WORKERS: '1',
    ARIA_CACHE_ASSETS_ALLOW: `${origin.url}/*`,
  })
  const fetch = (token, path, bytes) =>
    codeOf(
      assetClient(t, server, token).fetch([origin.url + path], { 'checksum.sri': sriOf(bytes) }),
    )
  const stuck = Object.keys(silent).map((path) => fetch(READER, path, Buffer.from(path)))
  await eventually('all are under way', () => origin.requests.length === 4)
  t.equal(await fetch(WRITER, '/file', file), 'OK')
  t.equal(await Promise.race(stuck), 'UNAVAILABLE')
})
