import { once } from 'node:events'
import net from 'node:net'
import { eventually, tempDir, writeFiles } from './data.js'
import { freePort } from './http.js'
import { launch } from './servers.js'
import { TOOL_PATH } from './tools.js'

/** A WebDAV cache that neither verifies, compresses, syncs nor evicts. */
const WEBDAV = 'root files; dav_methods PUT; create_full_put_path on;'

/** nginx with one server, which has these directives. */
export async function startNginx(scope, directives = WEBDAV, listenFlags = '') {
  const [dir, port] = [tempDir(), await freePort()]
  const settings = [
    process.getuid() === 0 ? 'user root;' : '',
    'daemon off;',
    'worker_processes auto;',
    'pid nginx.pid;',
    'events { worker_connections 4096; }',
    'http {',
    ...['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
      (use) => `${use}_temp_path ${use};`,
    ),
    'access_log off;',
    'sendfile on;',
    'keepalive_requests 100000000;',
    'client_max_body_size 0;',
    `server { listen 127.0.0.1:${port} reuseport ${listenFlags}; ${directives} }`,
    '}',
  ]
  writeFiles(dir, { 'nginx.conf': settings.join('\n') })
  const flags = ['-p', dir, '-c', 'nginx.conf', '-e', 'errors']
  const { child, exited } = launch('nginx', flags, { env: { PATH: TOOL_PATH } })
  scope.teardown(() => child.kill() && exited)
  const url = `http://127.0.0.1:${port}`
  await eventually('nginx listens', () => {
    const socket = net.connect(port, '127.0.0.1')
    return once(socket, 'connect').then(
      () => socket.destroy(),
      () => undefined,
    )
  })
  return { url }
}
