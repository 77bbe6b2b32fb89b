import { once } from 'node:events'
import net from 'node:net'
import { systemCode } from '../errors.js'

/** On macOS. Linux allows four more. */
export const MAX_SOCKET_PATH_BYTES = 103

/** Whether a process may be listening on a Unix socket. False means that it is surely stale. */
export async function isListening(socketPath: string): Promise<boolean> {
  const socket = net.connect(socketPath)
  const code = await once(socket, 'connect').then(() => void socket.destroy(), systemCode)
  return code !== 'ECONNREFUSED' && code !== 'ENOENT'
}
