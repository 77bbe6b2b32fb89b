import type { Socket } from 'node:net'
import { Duplex } from 'node:stream'
import {
  FRAME_HEADER_BYTES,
  FrameType,
  MAX_31_BITS,
  PREFACE,
  SETTING_BYTES,
  Setting,
} from '../http2/protocol.js'

const RESET_BYTES = FRAME_HEADER_BYTES + 4

export const MAX_STREAMS = 256

export interface FilterListener {
  onReset(streamId: number): void
  /** node:http2 has told the client of an error, and may do nothing more about it. */
  onFailure(errorCode: number): void
}

/**
 * A socket with the client's RST_STREAM frames taken out. Before Node 22.10, node:http2 ends a
 * connection after 1,000 of them and has no setting for that, so the listener closes their streams.
 * Until then they still count as open, so Node gets no limit on streams, and the client is told ours.
 */
export class ResetFilter extends Duplex {
  #passBytes = PREFACE.length
  /** The start of a frame that may be a reset. */
  #held: Buffer = Buffer.alloc(0)

  constructor(
    private readonly socket: Socket,
    private readonly listener: FilterListener,
  ) {
    super({ allowHalfOpen: false })
    socket.on('data', (chunk: Buffer) => this.#filter(chunk))
    // After an end of input Node would shut down its side, and abort the process at its next write.
    socket.on('end', () => this.destroy()).on('close', () => this.destroy())
    socket.on('error', () => {}) // It closes.
  }

  override _read(): void {
    this.socket.resume()
  }

  override _writev(chunks: { chunk: Buffer }[], done: (error?: Error | null) => void): void {
    // A copy, since node:http2 may let go of its buffers while the socket is blocked.
    const frames = Buffer.concat(chunks.map(({ chunk }) => chunk))
    // It writes whole frames.
    for (let at = 0; at < frames.length; ) {
      const start = at + FRAME_HEADER_BYTES
      const payload = frames.subarray(start, start + frames.readUIntBE(at, 3))
      this.#review(frames[at + 3], payload)
      at = start + payload.length
    }
    this.socket.write(frames, done)
  }

  override _final(done: () => void): void {
    this.socket.end(done)
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.socket.destroy()
    done(error)
  }

  #review(type: number | undefined, payload: Buffer): void {
    if (type === FrameType.goAway && payload.readUInt32BE(4) !== 0) {
      this.listener.onFailure(payload.readUInt32BE(4))
    }
    for (let at = 0; type === FrameType.settings && at < payload.length; at += SETTING_BYTES) {
      if (payload.readUInt16BE(at) !== Setting.maxConcurrentStreams) continue
      payload.writeUInt32BE(MAX_STREAMS, at + 2)
    }
  }

  #filter(chunk: Buffer): void {
    const bytes = this.#held.length > 0 ? Buffer.concat([this.#held, chunk]) : chunk
    let start = 0
    let at = this.#passBytes
    while (at + FRAME_HEADER_BYTES <= bytes.length) {
      const frameBytes = FRAME_HEADER_BYTES + bytes.readUIntBE(at, 3)
      const id = bytes.readUInt32BE(at + 5) & MAX_31_BITS
      if (bytes[at + 3] === FrameType.reset && frameBytes === RESET_BYTES && id !== 0) {
        if (at + frameBytes > bytes.length) break
        this.#pass(bytes.subarray(start, at))
        this.listener.onReset(id)
        start = at + frameBytes
      }
      at += frameBytes
    }
    this.#pass(bytes.subarray(start, at))
    this.#held = Buffer.from(bytes.subarray(at))
    this.#passBytes = Math.max(0, at - bytes.length)
  }

  #pass(bytes: Buffer): void {
    if (bytes.length > 0 && !this.push(bytes)) this.socket.pause()
  }
}
