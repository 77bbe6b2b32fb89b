import type { Work } from '../../concurrency/sharing/work.js'
import { ByteQueue } from './byte-queue.js'
import type { FrameWriter } from './frame-writer.js'
import type { Headers } from './hpack.js'
import type { Inflow } from './inflow.js'
import { FrameType, MAX_PAYLOAD_BYTES } from './protocol.js'
import { STREAM_WINDOW_BYTES } from './settings.js'
import { WideWindow } from './wide-window.js'

/** An upload that has sent this much is about to use up its first window. */
const LONG_UPLOAD_BYTES = (3 / 4) * STREAM_WINDOW_BYTES
/** The objects of a call, and of each of its headers. Text counts twice, since the heap has slack. */
const [STREAM_BYTES, HEADER_BYTES] = [12 * 1024, 128]

/** What a stream needs of its connection. */
export interface StreamHost {
  readonly writer: FrameWriter
  readonly inflow: Inflow
  /** When it was told to drain. Infinite until then. */
  readonly drainingSinceMs: number
  sendHeaders(stream: Stream, block: Buffer, isLast: boolean): void
  /** Has `writeFrame` called, now or when there is room, until the stream has nothing to send. */
  sendData(stream: Stream): void
}

/** One request and its response. Only one `wait` can be pending. */
export class Stream {
  readonly received = new ByteQueue()
  /** The client has sent all that it will. */
  hasEnded = false
  /** Nothing more passes in either direction. */
  isClosed = false
  /** Called many times a second while it is open. */
  onTick: ((nowMs: number) => void) | undefined
  onClose: (() => void) | undefined
  /** As the client will see it once it has all our frames. */
  #receiveWindow: number
  #wide: WideWindow | undefined
  #takenBytes = 0
  #ownBytes = STREAM_BYTES
  /** So much of what it receives has been given room. The rest came unasked. */
  #claimedBytes = 0
  /** The window that it has room for. */
  #claimedWindow = 0
  /** How many bytes the reader waits for. */
  #wantedBytes = 0
  #wake: (() => void) | undefined
  #unsent: Buffer[] = []
  #unsentAt = 0
  #unsentBytes = 0

  constructor(
    private readonly host: StreamHost,
    readonly id: number,
    /** Undefined if they were too large. */
    readonly headers: Headers | undefined,
    public sendWindow: number,
    /** Its `stalledSinceMs` is when the reader or the writer last saw progress, while one waits. */
    readonly work: Work,
  ) {
    this.#receiveWindow = host.inflow.streamWindow
    for (const [name, value] of headers ?? []) {
      this.#ownBytes += HEADER_BYTES + 2 * (name.length + value.length)
    }
  }

  get drainingSinceMs(): number {
    return this.host.drainingSinceMs
  }

  get canSend(): boolean {
    return this.#unsentBytes > 0 && this.sendWindow > 0
  }

  /** Waits until so many bytes are there, the client has ended or the stream is closed. */
  untilReceived(bytes: number): Promise<void> | undefined {
    if (this.received.length >= bytes || this.hasEnded || this.isClosed) return undefined
    this.#wantedBytes = bytes
    this.#openWindow()
    return this.#wait()
  }

  /** Says that there is room for so many bytes, with which the client may send `aheadBytes` ahead. */
  noteRoom(bytes: number, aheadBytes: number): void {
    this.#claimedBytes = bytes
    this.#claimedWindow = aheadBytes
    this.count()
  }

  /** Takes bytes as `ByteQueue.take` does, and lets the client send as many again. */
  take(bytes: number): Buffer {
    const taken = this.received.take(bytes)
    this.#followLink(bytes)
    this.count()
    this.#openWindow()
    return taken
  }

  sendHeaders(block: Buffer, isLast: boolean): void {
    if (!this.isClosed) this.host.sendHeaders(this, block, isLast)
  }

  /** Waits until the parts have been copied, or the stream is closed. */
  sendData(parts: Buffer[], bytes: number): Promise<void> | undefined {
    if (this.isClosed) return undefined
    this.#unsent = parts
    this.#unsentAt = 0
    this.#unsentBytes = bytes
    this.host.sendData(this)
    return this.#unsentBytes > 0 ? this.#wait() : undefined
  }

  /** For the connection. Returns false if the client has sent more than it may. */
  receive(data: Buffer, windowBytes: number, isLast: boolean): boolean {
    this.#receiveWindow -= windowBytes
    // It may not have heard yet that its window is narrower.
    if (this.#receiveWindow < this.host.inflow.streamWindow - STREAM_WINDOW_BYTES) return false
    const isLean = this.#claimedBytes === 0 && this.work.memory.used > this.work.memory.limit / 4
    this.received.push(data, isLean)
    this.hasEnded = isLast
    if (isLast) this.#wide?.close()
    this.count()
    if (this.#wantedBytes === 0) return true
    this.#openWindow()
    if (this.received.length >= this.#wantedBytes || isLast) this.#resume()
    else if (data.length > 0) this.work.stalledSinceMs = performance.now()
    return true
  }

  /** For the connection. Writes one frame of at most `maxBytes`, and returns its length. */
  writeFrame(maxBytes: number): number {
    const { writer } = this.host
    const length = Math.min(maxBytes, MAX_PAYLOAD_BYTES, this.sendWindow, this.#unsentBytes)
    writer.begin(FrameType.data, 0, this.id, length)
    for (let left = length; left > 0; ) {
      const part = this.#unsent[0] as Buffer
      const end = Math.min(part.length, this.#unsentAt + left)
      writer.append(part, this.#unsentAt, end)
      left -= end - this.#unsentAt
      this.#unsentAt = end === part.length ? 0 : end
      if (end === part.length) this.#unsent.shift()
    }
    this.sendWindow -= length
    this.#unsentBytes -= length
    if (this.#unsentBytes === 0) this.#resume()
    else if (this.#wake) this.work.stalledSinceMs = performance.now()
    return length
  }

  /** For the connection, after it has changed `streamWindow`. */
  changeWindow(bytes: number): void {
    this.#receiveWindow += bytes
    if (this.#wantedBytes > 0) this.#openWindow()
  }

  /** Brings the budget up to date. The stream may have to give way, and is then closed. */
  count(): void {
    const roomBytes = this.#claimedBytes + (this.#wide?.lentBytes ?? 0)
    const unaskedBytes = Math.max(0, this.received.heldBytes - roomBytes)
    // Rounded down, since a short request is within the stream's own bytes.
    this.work.setArrived(this.#ownBytes + (unaskedBytes & ~1023))
  }

  /** For the connection. What has been taken stays good until `dispose`. */
  close(): void {
    this.isClosed = true
    // Its work may go on for long, as an upload that waits to be resumed.
    this.#wide?.close()
    this.#wide?.update(0)
    this.#unsentBytes = 0
    this.#resume()
    if (this.received.length > 0) {
      this.received.dropUnread()
      this.count()
    }
    this.work.interrupt()
    this.onClose?.()
  }

  /** Once all work for it is over. */
  dispose(): void {
    this.received.clear()
    this.work.setArrived(0)
    this.work.release()
  }

  #followLink(takenBytes: number): void {
    const { inflow } = this.host
    inflow.link.noteTaken(takenBytes)
    this.#takenBytes += takenBytes
    // Only a reader of many messages claims a window.
    const goesOn = this.#claimedWindow > 0 && !this.hasEnded && !this.isClosed
    if (goesOn && inflow.link.isLong && this.#takenBytes >= LONG_UPLOAD_BYTES) {
      this.#wide ??= new WideWindow(inflow, this.work)
    }
    const comingBytes = this.hasEnded ? 0 : Math.max(0, this.#receiveWindow)
    this.#wide?.update(this.received.length + comingBytes)
  }

  #openWindow(): void {
    if (this.hasEnded || this.isClosed) return
    // A reader that waits for more than a window must be able to get it.
    const aheadBytes = Math.max(0, this.received.length - this.#wantedBytes)
    const { inflow } = this.host
    // A message that has its room may come at full speed, however narrow the window is.
    const lackingBytes = this.#wantedBytes - this.received.length
    const window = Math.max(
      inflow.streamWindow,
      this.#claimedWindow,
      lackingBytes,
      this.#wide?.bytes ?? 0,
    )
    const grant = window - aheadBytes - this.#receiveWindow
    if (grant < Math.min(window, STREAM_WINDOW_BYTES) / 4) return
    this.#receiveWindow += grant
    inflow.grant(this.id, grant)
  }

  #wait(): Promise<void> {
    this.work.stalledSinceMs = performance.now()
    return new Promise((resolve) => {
      this.#wake = resolve
    })
  }

  #resume(): void {
    this.#wake?.()
    this.#wake = this.work.stalledSinceMs = undefined
    this.#wantedBytes = 0
  }
}
