import { once } from 'node:events'
import fs from 'node:fs'
import net from 'node:net'
import { isMainThread } from 'node:worker_threads'
import type { PortName } from '../cluster/worker-calls.js'
import { type Address, formatAddress } from '../config/address.js'
import { messageOf, SetupError, systemCode } from '../errors.js'
import { isListening, MAX_SOCKET_PATH_BYTES } from '../system/socket-probe.js'

/** Many CI jobs can connect in the same instant. */
const BACKLOG = 4096

/** One chunk of an upload that we are not ready for stops the socket's reading. */
export const SOCKET_BUFFER_BYTES = 16 * 1024

const SETTINGS = { http: 'server.listen', grpc: 'grpc.listen', xcode: 'xcode.listen' }

export interface Port {
  /** Or `unix:PATH`. */
  url: string
  close(): void
}

/** Listens, and reads nothing from a connection, so that any worker can serve it. */
export async function openPort(
  name: PortName,
  address: Address,
  hasTls: boolean,
  onConnection: (socket: net.Socket) => void,
): Promise<Port> {
  const highWaterMark = name === 'http' ? SOCKET_BUFFER_BYTES : undefined
  const server = net.createServer(
    { pauseOnConnect: true, noDelay: true, highWaterMark },
    onConnection,
  )
  const bound = await bind(server, address, SETTINGS[name])
  const scheme = 'path' in bound ? '' : `${name}${hasTls ? 's' : ''}://`
  return { url: scheme + formatAddress(bound), close: () => void server.close() }
}

/** Resolves to the address with the port filled in. */
async function bind(server: net.Server, address: Address, key: string): Promise<Address> {
  try {
    if ('path' in address) {
      await bindUnix(server, address.path)
      return address
    }
    await once(server.listen({ ...address, backlog: BACKLOG }), 'listening')
    return { host: address.host, port: (server.address() as net.AddressInfo).port }
  } catch (error) {
    const cause = systemCode(error) === 'EADDRINUSE' ? 'it is already in use' : messageOf(error)
    throw new SetupError(`${key}: cannot listen on ${formatAddress(address)}: ${cause}.`)
  }
}

async function bindUnix(server: net.Server, path: string): Promise<void> {
  if (Buffer.byteLength(path) > MAX_SOCKET_PATH_BYTES) {
    throw new Error(`a socket's path has at most ${MAX_SOCKET_PATH_BYTES} bytes`)
  }
  const isSocket = fs.lstatSync(path, { throwIfNoEntry: false })?.isSocket()
  if (isSocket && !(await isListening(path))) fs.rmSync(path)
  // The mask leaves no moment in which another user could connect. Only the main thread has one.
  const mask = isMainThread ? process.umask(0o177) : undefined
  try {
    server.listen({ path, backlog: BACKLOG })
  } finally {
    if (mask !== undefined) process.umask(mask)
  }
  await once(server, 'listening')
  fs.chmodSync(path, 0o600)
}
