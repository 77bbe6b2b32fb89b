/** The program of a further worker. It lives as long as its channel to the primary. */

import { Socket } from 'node:net'
import { setDefaultHighWaterMark } from 'node:stream'
import { CHANNEL_FD, type Handover, SIGTERM_EXIT_CODE } from '../cluster/worker-calls.js'
import { Channel } from '../concurrency/calls/channel.js'
import { Pipe } from '../concurrency/calls/pipe.js'
import { limitHeapGrowth } from '../runtime/heap-growth.js'
import { lowerPoolPriority } from '../runtime/pool-priority.js'
import { keepTickShape } from '../runtime/tick-shape.js'
import { SOCKET_BUFFER_BYTES } from './port.js'

/** Time for the primary to begin a drain, if it has had the signal too. */
const SIGTERM_GRACE_MS = 1000

keepTickShape()
let isDraining = (): boolean => false
// A terminal or a service manager sends these to all our processes, and the primary acts for all.
process.on('SIGINT', () => {}).on('SIGHUP', () => {})
process.on('SIGTERM', () =>
  setTimeout(() => isDraining() || process.exit(SIGTERM_EXIT_CODE), SIGTERM_GRACE_MS),
)
// Node makes the sockets that we are given, and takes no options for them.
setDefaultHighWaterMark(false, SOCKET_BUFFER_BYTES)

const { FurtherWorker } = await import('./further-worker.js')
// At once, so that it answers nothing more on behalf of a primary that is gone.
const exit = (): never => process.exit()
const toPrimary = new Socket({ fd: CHANNEL_FD }).on('end', exit).on('error', exit)
const worker = new FurtherWorker(new Channel(new Pipe(toPrimary)))
isDraining = () => worker.isDraining
limitHeapGrowth()
void lowerPoolPriority()

process.on('message', (handover: Handover, socket) => {
  process.send?.(handover)
  if (socket instanceof Socket) worker.accept(handover.port, socket)
})
