// An HTTP/2 client that sends exactly the frames that a test gives it.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import net from 'node:net'
import { eventually } from './data.js'
import { pathOf } from './grpc.js'

export const [DATA, HEADERS, PRIORITY, RESET, SETTINGS, PUSH, PING, GOAWAY, WINDOW, CONTINUATION] =
  Array(10).keys()
export const [END_STREAM, END_HEADERS, PADDED] = [1, 4, 8]
export const PREFACE = Buffer.from('PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n')

export function uint32(value) {
  const bytes = Buffer.alloc(4)
  bytes.writeUInt32BE(value)
  return bytes
}

export const frame = (type, flags, id, payload = Buffer.alloc(0)) =>
  Buffer.concat([uint32(payload.length).subarray(1), Buffer.of(type, flags), uint32(id), payload])

function sized(text) {
  const length = [Math.min(127, text.length)]
  for (let rest = text.length - 127; rest >= 0; rest = rest < 128 ? -1 : rest >> 7) {
    length.push(rest < 128 ? rest : 128 + (rest & 127))
  }
  return Buffer.concat([Buffer.from(length), Buffer.from(text, 'latin1')])
}

/** A header block of plain literals. */
export const block = (headers) =>
  Buffer.concat(
    Object.entries(headers).flatMap(([name, value]) => [Buffer.of(0), sized(name), sized(value)]),
  )

export const requestHeaders = (method, path, more) =>
  block({ ':method': method, ':scheme': 'http', ':path': path, ':authority': 'localhost', ...more })

export const callHeaders = (name, more) =>
  requestHeaders('POST', pathOf(name), { 'content-type': 'application/grpc', ...more })

export const open = (id, headers) => frame(HEADERS, END_HEADERS, id, headers)
export const cancel = (id) => frame(RESET, 0, id, uint32(8))
export const prefixed = (bytes, flag = 0) =>
  Buffer.concat([Buffer.of(flag), uint32(bytes.length), bytes])

/** The frames of a whole call with one request. */
export const unary = (id, name, request, more) =>
  Buffer.concat([open(id, callHeaders(name, more)), frame(DATA, END_STREAM, id, prefixed(request))])

/** Connects and sends `opening`. It reads all that comes into `frames`, and grants no window. */
export async function connectRaw(t, url, opening = [PREFACE, frame(SETTINGS, 0, 0)]) {
  const socket = net.connect({ port: new URL(url).port, host: '127.0.0.1', noDelay: true })
  t.teardown(() => socket.destroy())
  await once(socket, 'connect')
  const frames = []
  let unread = Buffer.alloc(0)
  socket.on('error', () => {}) // Tests look at `frames` and `closed`.
  socket.on('data', (chunk) => {
    unread = Buffer.concat([unread, chunk])
    while (unread.length >= 9 && unread.length >= 9 + unread.readUIntBE(0, 3)) {
      const end = 9 + unread.readUIntBE(0, 3)
      const [type, flags, id] = [unread[3], unread[4], unread.readUInt32BE(5)]
      frames.push({ type, flags, id, payload: unread.subarray(9, end) })
      unread = unread.subarray(end)
    }
  })
  const first = (type, id = 0, flags = 0) =>
    eventually(`a frame of type ${type} comes on stream ${id}`, () =>
      frames.find((one) => one.type === type && one.id === id && (one.flags & flags) === flags),
    )
  const raw = {
    socket,
    frames,
    first,
    closed: new Promise((resolve) => socket.on('close', resolve)),
    send: (...parts) =>
      new Promise((resolve) => socket.write(Buffer.concat(parts.flat()), resolve)),
    /** Resolves once all has come that the server sent before it saw this call's PING. */
    async roundTrip() {
      const mark = randomBytes(8)
      await raw.send(frame(PING, 0, 0, mark))
      await eventually('the PING is answered', () =>
        frames.some(({ type, payload }) => type === PING && payload.equals(mark)),
      )
    },
    /** The grpc-status with which a stream ends. Our server writes it as a plain literal. */
    async status(id) {
      const { payload } = await first(HEADERS, id, END_STREAM)
      const text = payload.toString('latin1')
      const at = text.indexOf('grpc-status') + 'grpc-status'.length
      return Number(text.slice(at + 1, at + 1 + payload[at]))
    },
    data: (id) =>
      Buffer.concat(
        frames.flatMap((one) => (one.type === DATA && one.id === id ? one.payload : [])),
      ),
  }
  await raw.send(opening)
  return raw
}
