import { once } from 'node:events'
import http from 'node:http'
import net from 'node:net'
import { ADMIN } from './api.js'
import { collect, eventually } from './data.js'
import { send } from './http.js'
import { startServer, TOKENS } from './servers.js'

/**
 * Stands before a server, and lists each request for entries as "METHOD path". Its `intercept` may
 * answer one itself, and then resolves to true. `pass` gives it the server's answer.
 */
export async function startRelay(t, target) {
  const relay = { requests: [], headers: [], intercept: undefined, target }
  const server = http.createServer(async (request, response) => {
    const { method, url, headers } = request
    const isProbe = url.endsWith('/status') || (method === 'HEAD' && relay.isProbing)
    relay.isProbing = url.endsWith('/status') && relay.target === undefined
    if (!isProbe) relay.requests.push(`${method} ${url}`)
    relay.headers.push(headers)
    try {
      const body = await collect(request)
      const pass = (more) =>
        send(relay.target, method, url, { headers: { ...headers, ...more }, body })
      if (await relay.intercept?.({ method, url, body, pass }, response)) return
      const answer = await pass()
      response.writeHead(answer.status, answer.headers).end(answer.body)
    } catch {
      response.destroy()
    }
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const { port } = server.address()
  const stop = () => void server.close().closeAllConnections()
  t.teardown(stop)
  const resume = () => once(server.listen(port, '127.0.0.1'), 'listening')
  return Object.assign(relay, { url: `http://127.0.0.1:${port}`, stop, resume })
}

/** An origin that needs tokens, a relay before it, and a server that has the relay as its upstream. */
export async function startPair(t, { upstream, path = '', origin: ofOrigin, ...ofEdge } = {}) {
  const origin = await startServer(t, {
    auth: { tokens: [...TOKENS, ADMIN] },
    storage: { backend: 'memory' },
    ...ofOrigin,
  })
  const relay = await startRelay(t, origin.url)
  const settings = { url: relay.url + path, token: 'write-secret', ...upstream }
  const edge = await startServer(t, { upstream: settings, ...ofEdge })
  return { origin: origin.as('write-secret'), admin: origin.as(ADMIN.token), relay, edge, settings }
}

export const statusesOf = (client, paths) =>
  Promise.all(paths.map(async (path) => (await client.get(path)).status))

export const whenMetric = (server, name, value, labels) =>
  eventually(`${name} is ${value}`, async () => (await server.metric(name, labels)) === value)

export const whenSent = (server) => whenMetric(server, 'upstream_queue_entries', 0)

/** The URL of a TCP line to `url`, on which a round trip takes `roundTripMs`, as does connecting. */
export async function startFarLine(t, url, roundTripMs) {
  const sockets = new Set()
  const carry = (from, to, notBeforeMs) => {
    sockets.add(from.on('close', () => sockets.delete(from)).on('error', () => {}))
    let last = Promise.resolve()
    const later = (step) => {
      const dueMs = Math.max(performance.now(), notBeforeMs) + roundTripMs / 2
      last = last.then(async () => {
        const waitMs = dueMs - performance.now()
        if (waitMs > 0) await new Promise((resolve) => setTimeout(resolve, waitMs))
        step()
      })
    }
    from
      .on('data', (chunk) => later(() => to.write(chunk)))
      .on('close', () => later(() => to.end()))
  }
  const server = net.createServer({ noDelay: true }, (near) => {
    const far = net.connect({ port: new URL(url).port, host: '127.0.0.1', noDelay: true })
    carry(near, far, performance.now() + roundTripMs)
    carry(far, near, 0)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  return `http://127.0.0.1:${server.address().port}`
}

/** A cache with only Bazel's HTTP protocol, in a Map by path. It sends entries chunked. */
export async function startBazelCache(t) {
  const entries = new Map()
  const relay = await startRelay(t, undefined)
  relay.intercept = ({ method, url, body }, response) => {
    if (!/\/(ac|cas)\/[0-9a-f]{64}$/.test(url)) return response.writeHead(400).end()
    if (method === 'PUT') entries.set(url, body)
    if (method === 'DELETE') return response.writeHead(405).end()
    const entry = entries.get(url)
    if (!entry) return response.writeHead(404).end()
    if (method === 'HEAD') response.setHeader('content-length', entry.length)
    if (method === 'GET') response.write(entry)
    return response.end()
  }
  return Object.assign(relay, { entries })
}
