// Both transports, with a budget and readers that the tests control. The clock stands still but for
// the first round trip, so what is granted does not depend on the machine's speed.
import { once } from 'node:events'
import http from 'node:http'
import net from 'node:net'
import t from 'tap'
import { MemoryBudget } from '../../../dist/cache/memory-budget.js'
import { RequestBody } from '../../../dist/routing/http/request-body.js'
import { Exchange } from '../../../dist/server/grpc/exchange.js'
import { addHttp2 } from '../../../dist/server/http/http2.js'
import { arrivedBytesOf, beginWork } from '../../../dist/server/http/request-work.js'
import { Connection } from '../../../dist/server/http2/connection.js'
import { eventually, KIB, MIB } from '../../support/data.js'
import { cancel, DATA, frame, prefixed, RESET, requestHeaders } from '../../support/raw-http2.js'
import { connectWindowed } from '../../support/windowed-client.js'

const HEADERS = requestHeaders('POST', '/')
/** Messages of 16 KiB with their prefixes, which is as good as any body to the HTTP port. */
const BODY = Buffer.alloc(40 * MIB, prefixed(Buffer.alloc(16 * KIB - 5)))
const MINUTE_MS = 60_000

function grpcServer(memory, read) {
  return net.createServer((socket) => {
    const serve = async (stream) => {
      const exchange = new Exchange(stream, stream.headers, MINUTE_MS)
      await read(async () => {
        const message = await exchange.receive(17 * MIB)
        return message && message.length + 5
      })
      exchange.finish({ name: 'OK' })
      stream.dispose()
    }
    const isTight = () => memory.isTight
    new Connection(socket, { stallMs: MINUTE_MS, work: memory.open(), isTight, serve, onEnd() {} })
  })
}

function httpServer(memory, read) {
  const server = http.createServer()
  const connection = memory.open()
  const onRequest = async (request, response, { cancel }) => {
    const work = beginWork(request, response, connection, cancel)
    work.setArrived(arrivedBytesOf(request, false))
    const body = new RequestBody(request, response)
    await read(async () => (await body.next()).value?.length)
    response.end()
    work.release()
  }
  addHttp2(server, onRequest, { stall_timeout: MINUTE_MS, keep_alive_timeout: MINUTE_MS }, () => {})
  return server
}

async function start(t, serverOf, roundTripMs) {
  const clock = { nowMs: 0 }
  const { now } = performance
  performance.now = () => clock.nowMs
  t.teardown(() => Object.assign(performance, { now }))
  const memory = new MemoryBudget()
  const readers = { takenBytes: 0, pause: undefined }
  const server = serverOf(memory, async (next) => {
    for (;;) {
      // A reader fails when its test closes the connection.
      const bytes = await next().catch(() => 0)
      if (!bytes) return
      readers.takenBytes += bytes
      await readers.pause
    }
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => void server.close())
  const client = await connectWindowed(t, `http://127.0.0.1:${server.address().port}`, () => {
    clock.nowMs += roundTripMs
  })
  let sentBytes = 0
  return {
    clock,
    memory,
    client,
    /** Resolves once the bytes are read, and all that they earn is granted. */
    async transfer(upload, bytes) {
      sentBytes += bytes
      await upload.send(bytes)
      await eventually('it is read', () => readers.takenBytes === sentBytes)
      await client.sync()
    },
    pauseReaders() {
      readers.pause = new Promise(() => {})
    },
  }
}

const TRANSPORTS = { gRPC: [grpcServer, 512 * KIB], 'The HTTP port': [httpServer, 256 * KIB] }

for (const [name, [serverOf, usualBytes]] of Object.entries(TRANSPORTS)) {
  t.test(`${name}: a long link widens a window, on memory that is given back`, async (t) => {
    const { memory, client, transfer } = await start(t, serverOf, 80)
    const upload = client.upload(HEADERS, BODY.subarray(0, 4 * MIB))
    await transfer(upload, 3 * MIB)
    t.ok(upload.window > 4 * MIB && upload.widest <= 8 * MIB, `${upload.window} bytes`)
    t.ok(memory.used >= upload.window)
    await transfer(upload, MIB)
    await eventually('all is given back', () => memory.used < 64 * KIB)
    t.equal(client.initialWindow, usualBytes)
  })

  t.test(`${name}: a short link keeps the usual window`, async (t) => {
    const { memory, client, transfer } = await start(t, serverOf, 1)
    const upload = client.upload(HEADERS, BODY)
    await transfer(upload, 3 * MIB)
    t.ok(upload.widest <= usualBytes + 16 * KIB)
    t.ok(memory.used < usualBytes)
  })

  t.test(`${name}: a ping finds out a near client that was slow to start`, async (t) => {
    const { client, transfer } = await start(t, serverOf, 80)
    client.answersPings = true
    const upload = client.upload(HEADERS, BODY)
    await transfer(upload, 16 * KIB)
    await transfer(upload, 3 * MIB)
    t.ok(upload.widest <= usualBytes + 16 * KIB)
  })

  t.test(`${name}: nothing is lent while others use much of the budget`, async (t) => {
    const { memory, client, transfer } = await start(t, serverOf, 80)
    memory.open('other').add(72 * MIB)
    const upload = client.upload(HEADERS, BODY)
    await transfer(upload, 3 * MIB)
    t.ok(upload.widest <= usualBytes + 16 * KIB)
  })

  t.test(`${name}: a tight budget takes a wide window back, and the upload goes on`, async (t) => {
    const { memory, client, transfer } = await start(t, serverOf, 80)
    const upload = client.upload(HEADERS, BODY)
    await transfer(upload, 3 * MIB)
    t.ok(upload.window > 4 * MIB)
    memory.open('other').add(100 * MIB)
    await transfer(upload, 9 * MIB)
    await eventually('the loan is given back', () => memory.used < 101 * MIB)
    t.ok(upload.window <= usualBytes)
  })

  t.test(`${name}: all that many uploads may send is counted, and limited`, async (t) => {
    const { memory, client, transfer } = await start(t, serverOf, 80)
    const uploads = Array.from({ length: 12 }, () => client.upload(HEADERS, BODY))
    for (const upload of uploads) await transfer(upload, 512 * KIB)
    const wide = uploads.filter(({ window }) => window > usualBytes + 16 * KIB)
    const widerBytes = wide.reduce((sum, { window }) => sum + window - usualBytes, 0)
    t.ok(wide.length >= 4)
    t.ok(memory.used >= widerBytes && memory.used < 36 * MIB, `${memory.used} bytes`)
  })
}

t.test('gRPC: a stream that passes its wide window is reset', async (t) => {
  const { client, transfer, pauseReaders } = await start(t, grpcServer, 80)
  const upload = client.upload(HEADERS, BODY)
  await transfer(upload, 3 * MIB)
  pauseReaders()
  const data = frame(DATA, 0, upload.id, BODY.subarray(0, 16 * KIB))
  await client.raw.send(Array((9 * MIB) / (16 * KIB)).fill(data))
  t.equal((await client.raw.first(RESET, upload.id)).payload.readUInt32BE(), 3)
})

t.test('gRPC: a cancelled upload gives its loan back while its handler goes on', async (t) => {
  const { memory, client, transfer, pauseReaders } = await start(t, grpcServer, 80)
  const upload = client.upload(HEADERS, BODY)
  await transfer(upload, 3 * MIB)
  pauseReaders()
  await upload.send(2 * MIB)
  t.ok(memory.used > 4 * MIB)
  await client.raw.send(cancel(upload.id))
  await client.sync()
  t.ok(memory.used < 512 * KIB)
})

t.test('gRPC: a long message that has its room may come all at once', async (t) => {
  const { memory, client } = await start(t, grpcServer, 1)
  const upload = client.upload(HEADERS, prefixed(Buffer.alloc(4 * MIB)))
  await upload.send(5)
  await eventually('it is granted', () => upload.window === 4 * MIB)
  t.ok(memory.used >= 4 * MIB)
  await upload.send()
  t.equal(await client.raw.status(upload.id), 0)
})

t.test('The HTTP port: a pause narrows the window', async (t) => {
  const { clock, memory, client, transfer } = await start(t, httpServer, 80)
  await transfer(client.upload(HEADERS, BODY), 3 * MIB)
  clock.nowMs += 10_000
  await eventually('the loan is given back', () => memory.used < MIB)
  t.equal(client.initialWindow, 256 * KIB)
})

t.test(
  'The HTTP port: a client that ignores a narrower window is counted, and ended',
  async (t) => {
    const { memory, client, transfer, pauseReaders } = await start(t, httpServer, 80)
    await transfer(client.upload(HEADERS, BODY), 3 * MIB)
    client.heedsSettings = false
    pauseReaders()
    const uploads = Array.from({ length: 6 }, () => client.upload(HEADERS, BODY))
    await Promise.all(uploads.map((upload) => upload.send(7 * MIB)))
    t.ok(client.announced.at(-1) < 8 * MIB)
    await eventually('all that is unread is counted', () => memory.used > 40 * MIB)
    for (let n = 0; n < 8; n++) memory.open(`light ${n}`).setArrived(30 * MIB)
    await client.raw.closed
  },
)
