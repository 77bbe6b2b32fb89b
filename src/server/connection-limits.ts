/** What the gRPC and HTTP/2 listeners allow one connection, and how they report ending one. */
import type { Socket } from 'node:net'
import { systemCode } from '../errors.js'
import type { Telemetry } from '../telemetry/telemetry.js'

/**
 * Resets let a client start work without a limit on its open streams. Builds cancel thousands of
 * calls at once, and a flood cancels hundreds of thousands a second.
 */
export const RESETS = { burst: 100_000, perSecond: 2000 }

const REASONS = ['protocol', 'flood', 'stall', 'idle', 'overload', 'shutdown', 'error'] as const
export type EndReason = (typeof REASONS)[number]

export type EndReporter = (peer: string | undefined, reason: EndReason, cause: string) => void

export function endReporter(
  { metrics, log }: Pick<Telemetry, 'metrics' | 'log'>,
  protocol: 'grpc' | 'http2',
): EndReporter {
  for (const reason of REASONS) metrics.connectionsEnded.inc({ protocol, reason }, 0)
  return (peer, reason, cause) => {
    metrics.connectionsEnded.inc({ protocol, reason })
    const level = reason === 'idle' || reason === 'shutdown' ? 'info' : 'warn'
    log[level]({ protocol, peer, reason, cause }, 'ended a connection')
  }
}

/** Undefined for a Unix socket. Ask while the socket is open. */
export function peerOf({ remoteAddress, remotePort }: Socket): string | undefined {
  return remoteAddress && `${remoteAddress}:${remotePort}`
}

/** A probe that only connects and leaves has ended the connection itself. */
export function reportFailedHandshake(report: EndReporter, error: Error, socket: Socket): void {
  const code = systemCode(error)
  const reason = code === 'ERR_TLS_HANDSHAKE_TIMEOUT' ? 'stall' : 'protocol'
  if (code !== 'ECONNRESET') report(peerOf(socket), reason, `TLS failed: ${code ?? error.message}`)
  socket.destroy()
}

/** A token bucket of resets. */
export class ResetAllowance {
  #left = RESETS.burst
  #lastMs = performance.now()

  /** Counts one, and returns whether it is allowed. */
  take(): boolean {
    const nowMs = performance.now()
    const earned = ((nowMs - this.#lastMs) * RESETS.perSecond) / 1000
    this.#left = Math.min(RESETS.burst, this.#left + earned) - 1
    this.#lastMs = nowMs
    return this.#left >= 0
  }
}
