// What a client can do to make a server hold memory. Each load resolves once it is under way, and
// ends with the test.
import { once } from 'node:events'
import http2 from 'node:http2'
import net from 'node:net'
import zlib from 'node:zlib'
import { KIB, MIB, seeded, sha256 } from './data.js'
import { digestOf, pathOf, writeRequests } from './grpc.js'
import { actionResult, digest, directory, joined, message } from './protobuf.js'
import {
  callHeaders,
  DATA,
  END_STREAM,
  frame,
  open,
  PREFACE,
  prefixed,
  SETTINGS,
  unary,
} from './raw-http2.js'
import { startFarLine } from './upstream.js'

export const [READER, WRITER, OTHER_WRITER] = ['read-secret', 'write-secret', 'other-secret']
export const GREED_ENV = {
  ARIA_CACHE_RO_TOKENS: READER,
  ARIA_CACHE_RW_TOKENS: `${WRITER},${OTHER_WRITER}`,
  ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0',
  ARIA_CACHE_SERVER_HTTP2: 'true',
}

const times = (count, make) => Array.from({ length: count }, (_, n) => make(n))
const bearer = (token) => ({ authorization: `Bearer ${token}` })
const ignore = () => {}

/** Stores what the loads ask for. */
export async function stock(client) {
  const blob = async (bytes) => {
    const { status, text } = await client.put(`/cas/${sha256(bytes)}`, bytes)
    if (status !== 200) throw new Error(text)
    return digestOf(bytes)
  }
  const [small, batch, large] = await Promise.all(
    [250_000, 3_900_000, 24 * MIB].map((bytes) => blob(seeded(bytes, bytes))),
  )
  const tiny = await blob(Buffer.from('tiny'))
  const files = Object.fromEntries(times(150_000, (n) => [`out/${n}`, tiny]))
  const result = digestOf(Buffer.from('result'))
  await client.put(`/ac/${result.hash}`, actionResult({ files }))
  const absent = times(200_000, (n) => [n, digestOf(Buffer.from(`${n}`))])
  const wide = await blob(directory({}, Object.fromEntries(absent)))
  return { small, batch, large, result, wide }
}

async function session(t, url) {
  const client = http2.connect(url.replace('grpc:', 'http:'), { maxSessionMemory: 100_000 })
  t.teardown(() => client.destroy())
  await once(client.on('error', ignore), 'remoteSettings')
  return client
}

/** Calls whose answers are not read. `write` sends each one's request. */
export async function calls(t, { grpcUrl }, name, options) {
  const { connections = 1, each, token = READER, headers, write } = options
  const streams = []
  for (let n = 0; n < connections; n++) {
    const client = await session(t, grpcUrl)
    for (let made = 0; made < each; made++) {
      const stream = client.request({
        ':method': 'POST',
        ':path': pathOf(name),
        'content-type': 'application/grpc',
        ...bearer(token),
        ...headers,
      })
      write(stream.on('error', ignore), streams.length)
      streams.push(stream)
    }
  }
  return streams
}

export const whole = (request) => {
  const bytes = prefixed(request)
  return (stream) => stream.end(bytes)
}

/** Connections that send these bytes, whatever the server says, and read nothing. */
export async function sockets(t, url, count, bytesFor) {
  const all = []
  t.teardown(() => {
    for (const socket of all) socket.destroy()
  })
  for (let n = 0; n < count; n++) {
    const socket = net.connect(new URL(url).port, '127.0.0.1').on('error', ignore).pause()
    all.push(socket)
    await once(socket, 'connect').catch(ignore)
    for (const part of [bytesFor(n)].flat()) socket.write(part)
  }
  return all
}

export function head(method, path, headers = bearer(READER)) {
  const lines = Object.entries({ host: 'localhost', ...headers }).map(([k, v]) => `${k}: ${v}\r\n`)
  return `${method} ${path} HTTP/1.1\r\n${lines.join('')}\r\n`
}

export const readOf = ({ hash, sizeBytes }) => message([1, `blobs/${hash}/${sizeBytes}`])
const OPENING = Buffer.concat([PREFACE, frame(SETTINGS, 0, 0)])
const uploadHead = (n, bytes, more) =>
  head('PUT', `/cas/${sha256(`${n}`)}`, { ...bearer(WRITER), 'content-length': bytes, ...more })

export const LOADS = {
  'gzip requests that inflate to 16 MiB and never end'(t, server) {
    const bomb = prefixed(zlib.gzipSync(Buffer.alloc(16 * MIB)), 1)
    const headers = { 'grpc-encoding': 'gzip' }
    return calls(t, server, 'FindMissingBlobs', {
      each: 500,
      headers,
      write: (stream) => stream.write(bomb),
    })
  },

  'batches of 3.9 MB that are not read': (t, server, { batch }) =>
    calls(t, server, 'BatchReadBlobs', {
      connections: 2,
      each: 500,
      write: whole(message([2, digest(batch)])),
    }),

  'requests of 16 MiB that stop one byte short'(t, server) {
    const short = prefixed(Buffer.alloc(16 * MIB)).subarray(0, -1)
    return calls(t, server, 'FindMissingBlobs', {
      each: 60,
      write: (stream) => stream.write(short),
    })
  },

  'stalled reads on many connections': (t, server, { large }) =>
    calls(t, server, 'Read', { connections: 8, each: 512, write: whole(readOf(large)) }),

  'unread blobs of one frame': (t, server, { small }) =>
    calls(t, server, 'Read', { connections: 12, each: 512, write: whole(readOf(small)) }),

  'lists of 300,000 empty items': (t, server) =>
    calls(t, server, 'BatchReadBlobs', {
      each: 100,
      write: whole(Buffer.alloc(600_000, '1200', 'hex')),
    }),

  async 'short lists that all end in one write'(t, { grpcUrl }) {
    const half = Buffer.alloc(16_000, '1200', 'hex')
    const request = prefixed(Buffer.concat([half, half]))
    const headers = callHeaders('BatchReadBlobs', bearer(READER))
    const ids = times(512, (n) => 2 * n + 1)
    const starts = ids.flatMap((id) => [
      open(id, headers),
      frame(DATA, 0, id, request.subarray(0, 16_005)),
      frame(DATA, 0, id, request.subarray(16_005)),
    ])
    const ends = ids.map((id) => frame(DATA, END_STREAM, id))
    await sockets(t, grpcUrl, 2, () => Buffer.concat([OPENING, ...starts, ...ends]))
  },

  'headers that never end, with no token'(t, { url }) {
    const lines = times(1500, (n) => `h${n}: ${n}\r\n`).join('')
    return sockets(t, url, 5000, () => `GET /healthz HTTP/1.1\r\n${lines}`)
  },

  'unread results of 12 MB': (t, server, { result }) =>
    calls(t, server, 'GetActionResult', { each: 200, write: whole(message([2, digest(result)])) }),

  'walks of a tree with 200,000 directories': (t, server, { wide }) =>
    calls(t, server, 'GetTree', { each: 100, write: whole(message([2, digest(wide)])) }),

  'data that ignores a narrowed window'(t, { grpcUrl }) {
    const start = prefixed(Buffer.alloc(16 * MIB)).subarray(0, 16 * KIB)
    const headers = callHeaders('FindMissingBlobs', bearer(READER))
    const streams = times(128, (n) => [
      open(2 * n + 1, headers),
      ...times(31, () => frame(DATA, 0, 2 * n + 1, start)),
    ])
    const bytes = Buffer.concat([OPENING, ...streams.flat()])
    return sockets(t, grpcUrl, 16, () => bytes)
  },

  'health watches with large metadata and no token'(t, { grpcUrl }) {
    const padding = { padding: 'x'.repeat(16_000) }
    const watches = times(512, (n) => unary(2 * n + 1, 'Watch', Buffer.alloc(0), padding))
    const bytes = Buffer.concat([OPENING, ...watches])
    return sockets(t, grpcUrl, 60, () => bytes)
  },

  'stalled HTTP downloads': (t, { url }, { large }) =>
    sockets(t, url, 200, () => head('GET', `/cas/${large.hash}`)),

  'pipelined downloads that are not read'(t, { url }, { small }) {
    const requests = head('GET', `/cas/${small.hash}`).repeat(400)
    return sockets(t, url, 100, () => requests)
  },

  'pipelined requests for documents, with no token'(t, { url }) {
    const paths = ['/metrics', '/api/v1/openapi.json', '/ui/app.js']
    return sockets(t, url, 60, (n) => head('GET', paths[n % 3], {}).repeat(1000))
  },

  'unread results as JSON': (t, { url }, { result }) =>
    sockets(t, url, 100, () =>
      head('GET', `/ac/${result.hash}`, { ...bearer(READER), accept: 'application/json' }),
    ),

  'JSON requests that stop short'(t, { url }) {
    const start = head('POST', '/v8/artifacts', { ...bearer(READER), 'content-length': 256 * KIB })
    const body = Buffer.alloc(256 * KIB - 1, ' ')
    return sockets(t, url, 2000, () => [start, body])
  },

  async 'stalled requests over HTTP/2'(t, { url }, { large }) {
    const body = Buffer.alloc(250 * KIB, ' ')
    for (let n = 0; n < 16; n++) {
      const client = await session(t, url)
      const request = (headers) =>
        client.request({ ...headers, ...bearer(READER) }).on('error', ignore)
      for (let made = 0; made < 128; made++) {
        request({ ':path': `/cas/${large.hash}` })
        request({ ':method': 'POST', ':path': '/v8/artifacts' }).write(body)
      }
    }
  },

  "a writer's stalled uploads"(t, { url }) {
    const start = seeded('upload', 255 * KIB)
    return sockets(t, url, 2000, (n) => [uploadHead(n, 8 * MIB), start])
  },

  async "a writer's uploads over a long link, which stall once their windows are wide"(t, server) {
    const [url, grpcUrl] = await Promise.all(
      [server.url, server.grpcUrl].map((near) => startFarLine(t, near, 40)),
    )
    const start = seeded('far', 2 * MIB)
    const sent = []
    const send = (stream, bytes) => sent.push(new Promise((done) => stream.write(bytes, done)))
    await calls(t, { grpcUrl }, 'Write', {
      connections: 12,
      each: 2,
      token: WRITER,
      write(stream, n) {
        const requests = writeRequests(`uploads/u/blobs/${sha256(`${n}`)}/${3 * MIB}`, start)
        send(stream, Buffer.concat(requests.slice(0, -1).map((request) => prefixed(request))))
      },
    })
    for (let n = 0; n < 12; n++) {
      const headers = { ':method': 'PUT', ':path': `/cas/${sha256(`${n}`)}`, ...bearer(WRITER) }
      send((await session(t, url)).request(headers).on('error', ignore), start)
    }
    await Promise.all(sent)
  },

  "a writer's zstd windows of 128 MiB"(t, server) {
    const zeros = Buffer.from(`28b52ffd0088${'02001000'.repeat(1100)}`, 'hex')
    return calls(t, server, 'Write', {
      each: 20,
      token: WRITER,
      write(stream, n) {
        const name = `uploads/u/compressed-blobs/zstd/${sha256(`${n}`)}/${200 * MIB}`
        const [first] = writeRequests(name, Buffer.concat([zeros, zeros]), zeros.length)
        stream.write(prefixed(first))
      },
    })
  },

  "a writer's results with millions of empty items"(t, { url }) {
    const lists = [
      Buffer.alloc(16 * MIB, '1200', 'hex'),
      Buffer.from(`{"outputFiles":[${'{},'.repeat(5_500_000)}{}]}`),
      joined([[9, Buffer.alloc(15 * MIB, '5a00', 'hex')]]),
    ]
    return sockets(t, url, 12, (n) => {
      const body = lists[n % lists.length]
      const headers = { ...bearer(WRITER), 'content-length': body.length }
      return [head('PUT', `/ac/${sha256(`${n}`)}`, headers), body]
    })
  },
}
