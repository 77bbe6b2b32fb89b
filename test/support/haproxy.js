import { once } from 'node:events'
import net from 'node:net'
import { eventually, tempDir, writeFiles } from './data.js'
import { clientOf, freePort } from './http.js'
import { launch } from './servers.js'
import { TOOL_PATH } from './tools.js'

/** HAProxy with one listener. It never retries, so no failure is hidden. */
function launchHaproxy(t, lines, files) {
  const config = [
    ...['global', 'maxconn 1000', 'listen cache', 'mode http', 'retries 0'],
    ...['timeout connect 5s', 'timeout check 5s', 'timeout client 60s', 'timeout server 60s'],
  ]
  const cwd = writeFiles(tempDir(), {
    'haproxy.cfg': [...config, ...lines, ''].join('\n'),
    ...files,
  })
  const { child } = launch('haproxy', ['-db', '-f', 'haproxy.cfg'], {
    cwd,
    env: { PATH: TOOL_PATH },
  })
  t.teardown(() => child.kill('SIGKILL'))
}

/** Round-robin HAProxy before servers on these ports. */
export async function startHaproxy(t, ports) {
  const port = await freePort()
  launchHaproxy(t, [
    ...[`bind 127.0.0.1:${port}`, 'balance roundrobin', 'option httpchk GET /readyz'],
    ...ports.map((one) => `server s${one} 127.0.0.1:${one} check inter 200 fall 1 rise 1`),
  ])
  const client = clientOf(`http://127.0.0.1:${port}`)
  await eventually('HAProxy answers', () => client.get('/healthz').catch(() => false))
  return client
}

/** HAProxy before a gRPC port, with TLS in front if it has a certificate. Resolves to its URL. */
export async function startGrpcHaproxy(t, grpcUrl, certificate) {
  const port = await freePort()
  const front = certificate ? 'ssl crt both.pem alpn h2' : 'proto h2'
  const lines = [`bind 127.0.0.1:${port} ${front}`, `server s ${new URL(grpcUrl).host} proto h2`]
  launchHaproxy(t, lines, certificate && { 'both.pem': `${certificate.cert}\n${certificate.key}` })
  await eventually('HAProxy listens', () => isListening({ host: '127.0.0.1', port }))
  return `${certificate ? 'grpcs' : 'grpc'}://127.0.0.1:${port}`
}

function isListening(address) {
  const socket = net.connect(address)
  return once(socket, 'connect').then(
    () => socket.destroy(),
    () => false,
  )
}
