import type { Transform } from 'node:stream'

type NativeWrite = (
  flush: number,
  input: Buffer,
  inputAt: number,
  inputBytes: number,
  output: Buffer,
  outputAt: number,
  outputBytes: number,
) => void

/** The private parts of a node:zlib stream that we drive. */
interface Internals {
  _handle: { write: NativeWrite; writeSync: NativeWrite }
  /** After a call: the room left in the output, and the input left unread. */
  _writeState: Uint32Array
  _outBuffer: Buffer
  _outOffset: number
  _chunkSize: number
}

/**
 * A zstd context that is used for frame after frame, with the caller's output buffer. node:zlib's
 * public calls make a context and a buffer each time, which doubles their cost. No version of Node
 * promises these parts, so whoever uses a context must first try it on content of its own.
 */
export class ZlibContext {
  readonly #stream: Transform & Internals
  #onError: (error: Error) => void = () => {}

  constructor(
    stream: Transform,
    private readonly flush: number,
  ) {
    this.#stream = stream as Transform & Internals
    stream.on('error', (error) => this.#onError(error))
  }

  /** Works until the input is read, the output is full or a frame ends. Useless once it throws. */
  step(input: Buffer, output: Buffer): { filled: Buffer; unreadBytes: number } {
    const stream = this.#stream
    stream._handle.writeSync(this.flush, input, 0, input.length, output, 0, output.length)
    if (stream.errored) throw stream.errored
    const state = stream._writeState
    return {
      filled: output.subarray(0, output.length - (state[0] ?? 0)),
      unreadBytes: state[1] ?? 0,
    }
  }

  close(): void {
    this.#stream.destroy()
  }

  /** Returns the filled part of `output`, which must have room to spare. Useless once it throws. */
  runInline(input: Buffer, output: Buffer): Buffer {
    const { filled, unreadBytes } = this.step(input, output)
    if (filled.length === output.length || unreadBytes !== 0) throw misfit()
    return filled
  }

  /** Like `runInline`, in the thread pool. */
  run(input: Buffer, output: Buffer): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      const stream = this.#stream
      const parts: (Buffer | null)[] = []
      this.#onError = reject
      stream._outBuffer = output
      stream._outOffset = 0
      stream._chunkSize = output.length
      stream.push = (part: Buffer | null) => parts.push(part) > 0
      // What the stream's own write sets up for its completion callback.
      Object.assign(stream._handle, {
        buffer: input,
        availOutBefore: output.length,
        availInBefore: input.length,
        inOff: 0,
        flushFlag: this.flush,
        cb: () => (parts.length === 1 && parts[0] ? resolve(parts[0]) : reject(misfit())),
      })
      stream._handle.write(this.flush, input, 0, input.length, output, 0, output.length)
    })
  }
}

function misfit(): Error {
  return new Error('the zstd frame does not have the expected length')
}
