import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { once } from 'node:events'
import http from 'node:http'
import https from 'node:https'
import net from 'node:net'
import { blake3, collect } from './data.js'

/** Sends exactly the path and headers given, and decodes nothing. */
export function send(url, method, path, { body, headers = {}, token, ...options } = {}) {
  const auth = token ? { authorization: `Bearer ${token}` } : {}
  const { hostname: host, port } = url.startsWith('unix:') ? {} : new URL(url)
  const target = host ? { host, port } : { socketPath: url.slice('unix:'.length) }
  return new Promise((resolve, reject) => {
    const settings = { ...target, method, path, headers: { ...auth, ...headers }, ...options }
    const request = (url.startsWith('https:') ? https : http).request(settings, (response) => {
      const { statusCode: status, headers } = response
      collect(response).then((bytes) => {
        resolve({ status, headers, body: bytes, text: bytes.toString('utf8', 0, 1e6) })
      }, reject)
    })
    request.on('error', reject)
    if (Array.isArray(body)) for (const chunk of body) request.write(chunk)
    request.end(Array.isArray(body) ? undefined : body)
  })
}

/** Requests to one server. An array as a body is sent chunked. */
export function clientOf(url, defaults = {}) {
  const call = (method) => (path, options) => send(url, method, path, { ...defaults, ...options })
  const client = {
    url,
    get: call('GET'),
    head: call('HEAD'),
    delete: call('DELETE'),
    put: (path, body, options) => call('PUT')(path, { body, ...options }),
    send: (method, path, options) => call(method)(path, options),
    as: (token) => clientOf(url, { ...defaults, token }),

    /** Stores a blob, and resolves to its digest. */
    async upload(bytes, prefix = '') {
      const hash = blake3(bytes)
      const { status, text } = await client.put(`${prefix}/cas/${hash}`, bytes)
      if (status !== 200) throw new Error(`upload answered ${status}: ${text}`)
      return { hash, sizeBytes: bytes.length }
    },

    /** The sum of a metric's series that have these labels. */
    async metric(name, labels = {}) {
      const lines = (await client.get('/metrics')).text.split('\n')
      const series = lines.filter((line) => line.split(/[{ ]/)[0] === `aria_cache_${name}`)
      if (series.length === 0) throw new Error(`there is no metric ${name}`)
      return series
        .filter((line) => Object.entries(labels).every(([k, v]) => line.includes(`${k}="${v}"`)))
        .reduce((sum, line) => sum + Number(line.split(' ').at(-1)), 0)
    },
  }
  return client
}

/** A bare connection on which a request's head has been sent. `received` gathers the answer. */
export async function openRequest(url, method, path, headers = {}) {
  const socket = net.connect(new URL(url).port, '127.0.0.1')
  await once(socket, 'connect')
  const lines = Object.entries({ host: 'localhost', ...headers }).map(([k, v]) => `${k}: ${v}\r\n`)
  socket.write(`${method} ${path} HTTP/1.1\r\n${lines.join('')}\r\n`)
  socket.received = ''
  socket.on('data', (chunk) => {
    socket.received += chunk.toString('latin1')
  })
  socket.on('error', () => {}) // Tests look at `received` and `closed`.
  return socket
}

/** A port that was free a moment ago, for a program that cannot pick its own. */
export async function freePort() {
  const server = net.createServer().listen(0, '127.0.0.1')
  await once(server, 'listening')
  const { port } = server.address()
  await new Promise((resolve) => server.close(resolve))
  return port
}

/** Gives a function that counts the HTTP/1.1 requests which have reached a server of this process. */
export function countArrivals(t, { url }) {
  let count = 0
  const onRequest = ({ socket }) => {
    if (socket.localPort === Number(new URL(url).port)) count++
  }
  subscribe('http.server.request.start', onRequest)
  t.teardown(() => unsubscribe('http.server.request.start', onRequest))
  return () => count
}
