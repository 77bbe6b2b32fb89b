import { randomBytes } from 'node:crypto'
import http2 from 'node:http2'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { eventually, MIB, sha256 } from '../../support/data.js'
import { openRequest } from '../../support/http.js'
import { startServer } from '../../support/servers.js'

const KEY = sha256('key')

t.test('a stalled peer is dropped, and a slow one is not', async (t) => {
  const server = await startServer(t, { server: { stall_timeout: '1s' } })
  const { hash } = await server.upload(randomBytes(40 * MIB))
  const put = () => openRequest(server.url, 'PUT', `/ac/${KEY}`, { 'content-length': 20 })
  const [stalled, slow] = [await put(), await put()]
  const deaf = (await openRequest(server.url, 'GET', `/cas/${hash}`)).pause()
  for (let n = 0; n < 20; n++) {
    slow.write('x')
    await setTimeout(100)
  }
  await eventually('the slow one is answered', () => slow.received)
  t.match(slow.received, /^HTTP\/1.1 200 .*Keep-Alive: timeout=620/s)
  await eventually('both are dropped', async () => (await server.metric('open_transfers')) === 0)
  t.ok(stalled.closed)
  for (const socket of [slow, deaf]) socket.destroy()
})

t.test('downloads that are cancelled or pipelined and dropped hold nothing', async (t) => {
  const server = await startServer(t, { server: { http2: true } })
  const path = `/cas/${(await server.upload(randomBytes(16 * MIB))).hash}`
  const socket = (await openRequest(server.url, 'GET', path)).pause()
  socket.write(`GET ${path} HTTP/1.1\r\nhost: localhost\r\n\r\n`.repeat(2))
  const session = http2.connect(server.url)
  const stream = session.request({ ':path': path })
  await eventually('all have begun', async () => (await server.metric('open_transfers')) === 4)
  socket.destroy()
  stream.close()
  stream.resume()
  t.ok(
    await eventually('all have ended', async () => (await server.metric('open_transfers')) === 0),
  )
  session.destroy()
})
