import { HeaderDecoder, type Headers, MAX_HEADER_LIST_BYTES } from './hpack.js'
import {
  ConnectionError,
  ErrorCode,
  Flag,
  FRAME_HEADER_BYTES,
  FrameType,
  MAX_31_BITS,
  MAX_PAYLOAD_BYTES,
  PREFACE,
  SETTING_BYTES,
} from './protocol.js'

/** A frame's bytes are good only until its method returns. */
export interface FrameListener {
  /** Without `headers`, they were too large. */
  onHeaders(id: number, headers: Headers | undefined, isLast: boolean): void
  /** Padding makes `windowBytes` more than the data. */
  onData(id: number, data: Buffer, windowBytes: number, isLast: boolean): void
  onReset(id: number): void
  onSettings(settings: [id: number, value: number][]): void
  onSettingsAck(): void
  onPing(payload: Buffer, isAck: boolean): void
  onWindowUpdate(id: number, bytes: number): void
}

/** Beyond the list's limit, so that one call with large headers fails by itself. */
const MAX_BLOCK_BYTES = 4 * MAX_HEADER_LIST_BYTES
const MAX_BLOCK_FRAMES = 1000
/** The object for each frame of a block. */
const PART_BYTES = 128
const PRIORITY_BYTES = 5
const NOTHING = Buffer.alloc(0)

function violation(message: string): ConnectionError {
  return new ConnectionError(ErrorCode.protocol, message)
}

function checkLength(isRight: boolean): void {
  if (!isRight) throw new ConnectionError(ErrorCode.frameSize, 'a frame has the wrong length')
}

/** Parses what a client sends, checks each frame by itself, and throws a ConnectionError. */
export class FrameReader {
  /** Whether the preface and the first settings have come. */
  isEstablished = false
  readonly #decoder = new HeaderDecoder()
  #prefaceAt = 0
  /** The start of a frame whose end is in a later chunk. */
  #partial: Buffer | undefined
  #partialBytes = 0
  /** A header block that goes on in further frames. */
  #block: { id: number; isLast: boolean; parts: Buffer[]; bytes: number } | undefined

  constructor(private readonly listener: FrameListener) {}

  get heldBytes(): number {
    return (
      (this.#partial?.length ?? 0) +
      (this.#block?.bytes ?? 0) +
      PART_BYTES * (this.#block?.parts.length ?? 0)
    )
  }

  /** It keeps no reference to the chunk. */
  read(chunk: Buffer): void {
    let at = 0
    for (; this.#prefaceAt < PREFACE.length && at < chunk.length; at++) {
      if (chunk[at] !== PREFACE[this.#prefaceAt++]) throw violation('it does not speak HTTP/2')
    }
    while (at < chunk.length) {
      const end = at + frameBytesAt(chunk, at, chunk.length)
      if (this.#partialBytes > 0 || end > chunk.length) {
        at += this.#addToPartial(chunk, at)
      } else {
        this.#frame(chunk, at, end)
        at = end
      }
    }
  }

  #addToPartial(chunk: Buffer, at: number): number {
    this.#partial ??= Buffer.allocUnsafeSlow(FRAME_HEADER_BYTES + MAX_PAYLOAD_BYTES)
    const partial = this.#partial
    const missingBytes = frameBytesAt(partial, 0, this.#partialBytes) - this.#partialBytes
    const copied = chunk.copy(partial, this.#partialBytes, at, at + missingBytes)
    const end = this.#partialBytes + copied
    const frameBytes = frameBytesAt(partial, 0, end)
    checkLength(frameBytes <= partial.length)
    this.#partialBytes = end === frameBytes ? 0 : end
    if (end === frameBytes) this.#frame(partial, 0, end)
    return copied
  }

  #frame(bytes: Buffer, at: number, end: number): void {
    const { listener } = this
    const [type, flags] = [bytes[at + 3] as number, bytes[at + 4] as number]
    const id = bytes.readUInt32BE(at + 5) & MAX_31_BITS
    const start = at + FRAME_HEADER_BYTES
    const length = end - start
    checkLength(length <= MAX_PAYLOAD_BYTES)
    this.#checkPlace(type, id)
    switch (type) {
      case FrameType.data:
      case FrameType.headers: {
        const isPadded = (flags & Flag.padded) !== 0
        const hasPriority = type === FrameType.headers && (flags & Flag.priority) !== 0
        const from = start + Number(isPadded) + (hasPriority ? PRIORITY_BYTES : 0)
        const to = end - (isPadded ? (bytes[start] ?? 0) : 0)
        if (from > to) throw violation('a frame is shorter than its padding')
        const isLast = (flags & Flag.endStream) !== 0
        if (type === FrameType.data) {
          listener.onData(id, from === to ? NOTHING : bytes.subarray(from, to), length, isLast)
        } else if (flags & Flag.endHeaders) {
          listener.onHeaders(id, this.#decoder.decode(bytes, from, to), isLast)
        } else {
          this.#block = { id, isLast, parts: [], bytes: 0 }
          this.#continueBlock(bytes.subarray(from, to), flags)
        }
        break
      }
      case FrameType.continuation:
        this.#continueBlock(bytes.subarray(start, end), flags)
        break
      case FrameType.priority:
        checkLength(length === PRIORITY_BYTES)
        break
      case FrameType.reset:
        checkLength(length === 4)
        listener.onReset(id)
        break
      case FrameType.settings:
        checkLength(flags & Flag.ack ? length === 0 : length % SETTING_BYTES === 0)
        if (flags & Flag.ack) {
          listener.onSettingsAck()
        } else {
          this.isEstablished = true
          listener.onSettings(settingsIn(bytes.subarray(start, end)))
        }
        break
      case FrameType.ping:
        checkLength(length === 8)
        listener.onPing(bytes.subarray(start, end), (flags & Flag.ack) !== 0)
        break
      case FrameType.goAway:
        checkLength(length >= 8) // It limits only pushed streams, and the client closes by itself.
        break
      case FrameType.windowUpdate:
        checkLength(length === 4)
        listener.onWindowUpdate(id, bytes.readUInt32BE(start) & MAX_31_BITS)
        break
      case FrameType.pushPromise:
        throw violation('a client cannot push')
    }
  }

  #checkPlace(type: number, id: number): void {
    if (!this.isEstablished && type !== FrameType.settings) {
      throw violation('the first frame is not SETTINGS')
    }
    if (type === FrameType.continuation ? id !== this.#block?.id : this.#block) {
      throw violation('a header block is interrupted')
    }
    if (type >= FrameType.windowUpdate) return
    const isForConnection =
      type === FrameType.settings || type === FrameType.ping || type === FrameType.goAway
    if (isForConnection !== (id === 0)) throw violation('a frame has the wrong stream id')
  }

  #continueBlock(part: Buffer, flags: number): void {
    const block = this.#block
    if (!block) return
    block.bytes += part.length
    if (block.parts.push(Buffer.from(part)) > MAX_BLOCK_FRAMES || block.bytes > MAX_BLOCK_BYTES) {
      throw new ConnectionError(ErrorCode.enhanceYourCalm, 'a header block does not end')
    }
    if (!(flags & Flag.endHeaders)) return
    this.#block = undefined
    const headers = this.#decoder.decode(Buffer.concat(block.parts), 0, block.bytes)
    this.listener.onHeaders(block.id, headers, block.isLast)
  }
}

/** The length of the frame that starts here, or that of a header while the header is incomplete. */
function frameBytesAt(bytes: Buffer, at: number, end: number): number {
  return FRAME_HEADER_BYTES + (end - at < FRAME_HEADER_BYTES ? 0 : bytes.readUIntBE(at, 3))
}

function settingsIn(payload: Buffer): [number, number][] {
  return Array.from({ length: payload.length / SETTING_BYTES }, (_, n) => [
    payload.readUInt16BE(n * SETTING_BYTES),
    payload.readUInt32BE(n * SETTING_BYTES + 2),
  ])
}
