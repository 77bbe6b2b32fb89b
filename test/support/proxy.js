import { once } from 'node:events'
import http from 'node:http'
import https from 'node:https'
import net from 'node:net'

async function listening(t, server, more) {
  const sockets = new Set()
  server.on('connection', (socket) => sockets.add(socket.on('error', () => {})))
  await once(server.listen(0, '127.0.0.1'), 'listening')
  t.teardown(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  return Object.assign(more, { port: server.address().port })
}

/** Whatever the host, it leads to that port of this machine. */
function join(near, port, greeting) {
  const far = net.connect(port, '127.0.0.1', () => {
    near.write(greeting)
    near.pipe(far).pipe(near)
  })
  far.on('error', () => near.end('HTTP/1.1 502 Bad Gateway\r\n\r\n'))
  near.on('close', () => far.destroy())
}

/**
 * An HTTP proxy, which alone can resolve names such as `cache.invalid`. It only tunnels, unless
 * `connectStatus` refuses that: it then only forwards. `seen` has a line for each request.
 * With `toPort`, every tunnel leads there.
 */
export async function startProxy(t, { credential, connectStatus, tls, toPort } = {}) {
  const proxy = { seen: [], headers: [] }
  const isAdmitted = ({ method, url, headers }) => {
    proxy.seen.push(`${method} ${url}`)
    proxy.headers.push(headers)
    return !credential || headers['proxy-authorization'] === `Basic ${btoa(credential)}`
  }
  const forward = (request, response) => {
    if (!isAdmitted(request)) return response.writeHead(407).end()
    if (!connectStatus) return response.writeHead(405).end()
    const { method, headers, url } = request
    const path = url.replace(/^http:\/\/[^/]+/, '')
    const options = { host: '127.0.0.1', port: new URL(url).port, method, path, headers }
    const onward = http.request({ ...options, agent: false }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
    )
    request.pipe(onward.on('error', () => response.destroy()))
  }
  const server = tls ? https.createServer(tls, forward) : http.createServer(forward)
  server.on('connect', (request, near) => {
    const status = isAdmitted(request) ? connectStatus : 407
    if (status) near.end(`HTTP/1.1 ${status} No\r\n\r\n`)
    else join(near, toPort ?? request.url.split(':').at(-1), 'HTTP/1.1 200 OK\r\n\r\n')
  })
  await listening(t, server, proxy)
  return Object.assign(proxy, { url: `http${tls ? 's' : ''}://127.0.0.1:${proxy.port}` })
}

/** A SOCKS5 proxy that wants a password. `seen` has each login and each target. */
export function startSocks(t) {
  const proxy = { seen: [] }
  const server = net.createServer(async (near) => {
    const next = async (answer) => {
      if (answer) near.write(Buffer.from(answer))
      return (await once(near, 'data'))[0]
    }
    await next()
    const login = await next([5, 2])
    proxy.seen.push(`${login.subarray(2, 2 + login[1])} ${login.subarray(3 + login[1])}`)
    const wish = await next([1, 0])
    proxy.seen.push(wish[3] === 3 ? String(wish.subarray(5, -2)) : wish.subarray(4, -2).join('.'))
    join(near, wish.readUInt16BE(wish.length - 2), Buffer.from([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]))
  })
  return listening(t, server, proxy)
}

/** The same URL under a name that only a proxy resolves. */
export const hidden = (url, name) => url.replace('127.0.0.1', `${name}.invalid`)
