import type { Socket } from 'node:net'
import { FRAME_BYTES } from '../../content/frame.js'
import { borrow, recycle } from '../../runtime/buffers.js'
import { FRAME_HEADER_BYTES } from './protocol.js'

/** With this much unsent, streams wait. A small answer never queues behind more. */
const FULL_BYTES = 512 * 1024
/** Only answers to a peer that sends and does not read can pile up this far. */
const BACKED_UP_BYTES = 4 * FULL_BYTES
const BLOCKED_MS = 100
const OVERDUE_MS = 0.5

/**
 * Collects frames, and sends all those of one turn of the event loop in one write. It copies them,
 * so a blocked socket never points into memory that its owner may reuse.
 */
export class FrameWriter {
  /** Since when the socket has been working on a write. */
  writingSinceMs: number | undefined
  #filled: Buffer[] = []
  #slab: Buffer | undefined
  #at = 0
  #unsentBytes = 0
  #scheduled: { flush: NodeJS.Immediate; atMs: number } | undefined
  #isEnding = false

  constructor(
    private readonly socket: Socket,
    private readonly onWritten: () => void,
  ) {}

  get isEmpty(): boolean {
    return this.#unsentBytes === 0
  }

  /** Its memory. Two slabs may be partly filled, which matters only if they stay. */
  heldBytes(nowMs: number): number {
    const isBlocked = nowMs - (this.writingSinceMs ?? nowMs) > BLOCKED_MS
    return this.#unsentBytes + (isBlocked ? 2 * FRAME_BYTES : 0)
  }

  get isFull(): boolean {
    return this.#unsentBytes >= FULL_BYTES
  }

  get isBackedUp(): boolean {
    return this.#unsentBytes >= BACKED_UP_BYTES
  }

  frame(type: number, flags: number, id: number, payload: Buffer): void {
    this.begin(type, flags, id, payload.length)
    this.append(payload, 0, payload.length)
  }

  /** Starts a frame, whose `length` bytes must follow through `append`. */
  begin(type: number, flags: number, id: number, length: number): void {
    if (this.#at + FRAME_HEADER_BYTES + length > FRAME_BYTES) this.#closeSlab()
    this.#slab ??= borrow(FRAME_BYTES)
    const slab = this.#slab
    slab.writeUInt32BE((length << 8) | type, this.#at)
    slab[this.#at + 4] = flags
    slab.writeUInt32BE(id, this.#at + 5)
    this.#at += FRAME_HEADER_BYTES
    this.#unsentBytes += FRAME_HEADER_BYTES + length
    this.#schedule()
  }

  append(source: Buffer, start: number, end: number): void {
    this.#at += source.copy(this.#slab as Buffer, this.#at, start, end)
  }

  /** Closes our side of the socket after the frames so far. */
  end(): void {
    this.#isEnding = true
    this.#schedule()
  }

  /** Call it during a long turn, so that the client can work on some answers while we make more. */
  flushIfOverdue(): void {
    if (!this.#scheduled || performance.now() - this.#scheduled.atMs < OVERDUE_MS) return
    clearImmediate(this.#scheduled.flush)
    this.#flush()
  }

  #closeSlab(): void {
    if (this.#slab) this.#filled.push(this.#slab.subarray(0, this.#at))
    this.#slab = undefined
    this.#at = 0
  }

  #schedule(): void {
    if (this.#scheduled || this.writingSinceMs !== undefined) return
    this.#scheduled = { flush: setImmediate(() => this.#flush()), atMs: performance.now() }
  }

  #flush(): void {
    const { socket } = this
    this.#scheduled = undefined
    this.#closeSlab()
    const [slabs, bytes] = [this.#filled, this.#unsentBytes]
    this.#filled = []
    if (!socket.writable) return
    const onWritten = (error?: Error | null): void => {
      if (error) return // The socket closes.
      for (const slab of slabs) recycle(slab)
      this.#unsentBytes -= bytes
      this.writingSinceMs = undefined
      if (this.#unsentBytes > 0 || this.#isEnding) this.#schedule()
      this.onWritten()
    }
    if (bytes > 0) this.writingSinceMs = performance.now()
    socket.cork()
    for (const slab of slabs) socket.write(slab, slab === slabs.at(-1) ? onWritten : undefined)
    socket.uncork()
    if (this.#isEnding) socket.end()
  }
}
