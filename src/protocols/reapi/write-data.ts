import { CacheError } from '../../errors.js'
import type { WriteRequest } from '../../proto/generated/bytestream.js'
import type { Call } from '../../routing/grpc/call.js'
import { invalid } from '../../routing/grpc/status.js'

/** The client has closed its side before the blob's end. */
export class UnfinishedWrite extends CacheError {
  constructor() {
    super('bad-request', 'the write ended without finish_write, and nothing was stored')
  }
}

/** The data of one Write call, which must start at `offset`. */
export class WriteData implements AsyncIterableIterator<Buffer> {
  #unread: WriteRequest | undefined
  isFinished = false
  readonly #resourceName: string

  constructor(
    first: WriteRequest,
    private readonly call: Call<WriteRequest>,
    /** Where the next request must start. */
    public offset: number,
  ) {
    this.#unread = first
    this.#resourceName = first.resourceName
  }

  async next(): Promise<IteratorResult<Buffer>> {
    while (!this.isFinished) {
      const request = this.#unread ?? (await this.call.receive())
      this.#unread = undefined
      if (!request) throw new UnfinishedWrite()
      const { resourceName, data } = request
      if (resourceName !== '' && resourceName !== this.#resourceName) {
        throw invalid('resource_name changed during the write')
      }
      if (request.writeOffset !== this.offset) {
        throw invalid(`write_offset must be ${this.offset}`)
      }
      this.offset += data.length
      this.call.receivedBytes += data.length
      this.isFinished = request.finishWrite
      if (data.length > 0) return { done: false, value: data }
    }
    return { done: true, value: undefined }
  }

  /** Reads to the end, unless the write goes on for longer than any form of the blob could. */
  async skip(blobBytes: number): Promise<void> {
    for await (const _ of this) if (this.offset > 2 * blobBytes + 1024) return
  }

  [Symbol.asyncIterator](): this {
    return this
  }
}
