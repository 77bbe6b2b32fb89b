import { once } from 'node:events'
import type { Socket } from 'node:net'

/** A listener's connections, also those that are still in their TLS handshake. */
export class OpenSockets {
  readonly #all = new Set<Socket>()
  #onNone: (() => void) | undefined

  add(socket: Socket): void {
    this.#all.add(socket)
    socket.on('close', () => {
      this.#all.delete(socket)
      if (this.#all.size === 0) this.#onNone?.()
    })
  }

  /** Lets the last responses reach their clients, until `deadline`. */
  async untilClosed(deadline: AbortSignal): Promise<void> {
    if (!deadline.aborted) await Promise.race([this.#closed(), once(deadline, 'abort')])
  }

  destroy(): Promise<void> {
    for (const socket of this.#all) socket.destroy()
    return this.#closed()
  }

  #closed(): Promise<void> {
    return new Promise((resolve) => {
      if (this.#all.size === 0) resolve()
      this.#onNone = resolve
    })
  }
}
