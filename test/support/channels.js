import { once } from 'node:events'
import net from 'node:net'
import { Channel } from '../../dist/concurrency/calls/channel.js'
import { Pipe } from '../../dist/concurrency/calls/pipe.js'
import { tempDir } from './data.js'

/** Resolves to the service as the other end of a socket calls it, and to the service's own end. */
export async function overPipe(t, service) {
  const server = net.createServer().listen(`${tempDir()}/socket`)
  await once(server, 'listening')
  const near = new Channel(new Pipe(net.connect(server.address())))
  const far = new Channel(new Pipe((await once(server, 'connection'))[0]))
  server.close()
  t.teardown(() => near.close())
  far.serve({ service })
  return { calls: near.remote('service'), close: () => far.close() }
}
