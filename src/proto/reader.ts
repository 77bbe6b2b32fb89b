import protobuf from 'protobufjs/minimal.js'

/** What a decoded message may have beside its fields. Encoding puts both back. */
export interface Decoded {
  /** Fields that its definition lacks, as they were sent. */
  $unknowns?: Uint8Array[]
  /** By field number: the 64-bit values that a number could hold only roughly. */
  $exact?: Record<number, protobuf.Long>
}

/** Usually, unknown fields are dropped, and text that is not UTF-8 is refused. */
export type Reading = 'keep-unknown' | 'repair-text'

/** The steps of a generated decoder. */
export class Reader extends protobuf.BufferReader {
  #depth = 0

  constructor(
    bytes: Buffer,
    private readonly reading?: Reading,
  ) {
    super(bytes)
  }

  /** Reads ASCII, as hashes and nearly all paths are, in a third of the time that a TextDecoder takes. */
  text(): string {
    const { pos } = this
    const length = this.size()
    const start = this.pos
    this.skip(length)
    const text = (this.buf as Buffer).toString('utf8', start, this.pos)
    const isAscii = text.length === length && !text.includes('\ufffd')
    if (isAscii || this.reading === 'repair-text') return text
    this.pos = pos
    return this.stringVerify()
  }

  /** `Number()` would go by way of text. */
  numberOf(long: protobuf.Long, message?: Decoded, field = 0): number {
    const value = (long.unsigned ? long.high >>> 0 : long.high) * 2 ** 32 + (long.low >>> 0)
    if (message && !Number.isSafeInteger(value))
      message.$exact = { ...message.$exact, [field]: long }
    return value
  }

  /** Confines reading to the next field's content. Returns what `leave` needs. */
  enter(): number {
    const outerEnd = this.len
    this.len = this.size() + this.pos
    if (this.len > outerEnd) throw new RangeError('a field is longer than its message')
    if (++this.#depth > protobuf.Reader.recursionLimit)
      throw new RangeError('messages nest too deeply')
    return outerEnd
  }

  leave(outerEnd: number): void {
    this.len = outerEnd
    this.#depth--
  }

  /** Passes a field whose tag, at `start`, has been read. */
  unknown(message: Decoded, tag: number, start: number): void {
    this.skipType(tag & 7, this.#depth, tag >>> 3)
    if (this.reading !== 'keep-unknown') return
    message.$unknowns ??= []
    message.$unknowns.push(this.raw(start, this.pos))
  }
}
