import type { Duplex } from 'node:stream'
import { DefaultSerializer, Deserializer } from 'node:v8'
import { CacheError } from '../../errors.js'
import { borrow, handOver, spend } from '../../runtime/buffers.js'
import type { Transport } from './channel.js'

/** A batch's length and its number of messages. */
const HEADER_BYTES = 8
/** A batch this large goes at once, so that the other side is busy while we make the next. */
const EAGER = { messages: 32, bufferBytes: 64 * 1024 }

class BatchWriter extends DefaultSerializer {
  messages = 0
  bufferBytes = 0

  /** Node calls it for each typed array. */
  _writeHostObject(bytes: Uint8Array): void {
    if (!(bytes instanceof Uint8Array)) throw new TypeError('a message can only hold bytes')
    this.writeUint32(bytes.length)
    this.writeRawBytes(bytes)
    this.bufferBytes += bytes.length
  }
}

class BatchReader extends Deserializer {
  /** A copy, where Node's own would be a view that keeps the whole batch alive. */
  _readHostObject(): Buffer {
    const bytes = borrow(this.readUint32())
    bytes.set(this.readRawBytes(bytes.length))
    return bytes
  }
}

/**
 * The transport to another worker's process. The messages of one turn of the event loop share a
 * write. Each buffer in a message arrives as a borrowed one, which its receiver may recycle.
 */
export class Pipe implements Transport {
  readonly ended: Promise<Error>
  onMessage = (_message: unknown): void => {}
  #batch: BatchWriter | undefined
  readonly #header = Buffer.alloc(HEADER_BYTES)
  /** The header, or the batch after it. */
  #arriving = this.#header
  #arrivedBytes = 0

  constructor(private readonly stream: Duplex) {
    stream.on('data', (chunk: Buffer) => this.#receive(chunk))
    stream.on('error', () => this.close()).on('end', () => this.close())
    this.ended = new Promise((resolve) => {
      stream.on('close', () => resolve(new CacheError('unavailable', 'a worker has ended')))
    })
  }

  get isOpen(): boolean {
    return !this.stream.destroyed
  }

  close(): void {
    this.stream.destroy()
  }

  send(message: unknown): void {
    if (!this.#batch) {
      this.#batch = new BatchWriter()
      this.#batch.writeHeader()
      setImmediate(() => this.#flush())
    }
    const batch = this.#batch
    batch.writeValue(message)
    if (++batch.messages >= EAGER.messages || batch.bufferBytes >= EAGER.bufferBytes) this.#flush()
  }

  #flush(): void {
    const batch = this.#batch
    this.#batch = undefined
    if (!batch || !this.stream.writable) return
    const body = batch.releaseBuffer()
    const header = Buffer.allocUnsafe(HEADER_BYTES)
    header.writeUInt32LE(body.length, 0)
    header.writeUInt32LE(batch.messages, 4)
    this.stream.cork()
    this.stream.write(header)
    this.stream.write(body, () => spend(handOver(body)))
    this.stream.uncork()
  }

  #receive(chunk: Buffer): void {
    for (let at = 0; at < chunk.length; ) {
      const copied = chunk.copy(this.#arriving, this.#arrivedBytes, at)
      at += copied
      this.#arrivedBytes += copied
      if (this.#arrivedBytes < this.#arriving.length) break
      this.#arrivedBytes = 0
      if (this.#arriving === this.#header) {
        this.#arriving = Buffer.allocUnsafe(this.#header.readUInt32LE(0))
      } else {
        this.#deliver(this.#arriving)
        this.#arriving = this.#header
      }
    }
    spend(handOver(chunk))
  }

  #deliver(body: Buffer): void {
    const batch = new BatchReader(body)
    batch.readHeader()
    for (let left = this.#header.readUInt32LE(4); left > 0; left--)
      this.onMessage(batch.readValue())
    spend(handOver(body))
  }
}
