import { randomUUID } from 'node:crypto'
import fs from 'node:fs'
import { buffer } from 'node:stream/consumers'
import { inParallel } from '../../../concurrency/semaphore.js'
import { type Digest, hashing } from '../../../content/digest.js'
import { DIGEST_FUNCTION_NUMBERS } from '../../../content/reapi.js'
import { retrying } from '../../../net/retry.js'
import { ByteStream, type WriteRequest } from '../../../proto/generated/bytestream.js'
import {
  ContentAddressableStorage as Cas,
  Digest as DigestMessage,
} from '../../../proto/generated/remote-execution.js'
import { encode } from '../../../proto/message.js'
import { type Asking, received } from './channel.js'
import { type Blob, receivedDigest } from './digests.js'
import { type Capabilities, type Executor, RETRIES } from './executor.js'
import { checkStatus } from './rpc-error.js'

const DIGESTS_PER_QUESTION = 10_000
/** At least what a digest and its framing add to a blob in a batch. */
const ENTRY_BYTES = 200
const CHUNK_BYTES = 512 * 1024
const LANES = 4
const TRANSFER_PATIENCE_MS = 30_000

/** Moves one action's blobs to and from an executor's CAS. */
export class BlobTransfer {
  readonly #transferring: Asking

  constructor(
    private readonly executor: Executor,
    readonly capabilities: Capabilities,
    private readonly asking: Asking,
  ) {
    this.#transferring = { ...asking, patienceMs: TRANSFER_PATIENCE_MS }
  }

  /** Uploads those that it lacks, and those of the `lost` hashes. Resolves to their number. */
  async upload(blobs: readonly Blob[], lost: readonly string[] = []): Promise<number> {
    const wanted = new Set([...lost, ...(await this.#findMissing(blobs))])
    const missing = blobs.filter(({ hash }) => wanted.has(hash))
    const { maxBatchBytes } = this.capabilities
    const [batches, large]: [Blob[][], Blob[]] = [[], []]
    let roomBytes = 0
    for (const blob of missing) {
      const bytes = blob.sizeBytes + ENTRY_BYTES
      if (bytes > maxBatchBytes) {
        large.push(blob)
        continue
      }
      if (bytes > roomBytes) {
        batches.push([])
        roomBytes = maxBatchBytes
      }
      batches.at(-1)?.push(blob)
      roomBytes -= bytes
    }
    await Promise.all([
      inParallel(batches, LANES, (batch) => this.#sendBatch(batch)),
      inParallel(large, LANES, (blob) => this.#sendLarge(blob)),
    ])
    return missing.length
  }

  async read(digest: Digest, maxBytes: number): Promise<Buffer> {
    if (digest.sizeBytes > maxBytes) throw new Error('its answer is too large')
    return this.#receive(digest, buffer)
  }

  download(digest: Digest, file: string): Promise<void> {
    return this.#receive(digest, async (chunks) => {
      fs.writeFileSync(file, '', { mode: 0o600 })
      for await (const chunk of chunks) fs.appendFileSync(file, chunk)
    })
  }

  async #findMissing(blobs: readonly Blob[]): Promise<string[]> {
    const parts: Blob[][] = []
    for (let at = 0; at < blobs.length; at += DIGESTS_PER_QUESTION)
      parts.push(blobs.slice(at, at + DIGESTS_PER_QUESTION))
    const answers = await inParallel(parts, LANES, (part) => {
      const blobDigests = part.map((blob) => encode(DigestMessage, blob))
      return this.executor.ask(
        Cas.FindMissingBlobs,
        () => [{ ...this.#address, blobDigests }],
        this.asking,
      )
    })
    return answers
      .flatMap((answer) => answer.missingBlobDigests)
      .map((one) => receivedDigest(received(DigestMessage, one)).hash)
  }

  async #sendBatch(batch: readonly Blob[]): Promise<void> {
    const requests = batch.map((blob) => ({
      digest: blob,
      data: typeof blob.source === 'string' ? fs.readFileSync(blob.source) : blob.source,
    }))
    const request = () => [{ ...this.#address, requests }]
    const answer = await this.executor.ask(Cas.BatchUpdateBlobs, request, this.#transferring)
    for (const { status } of answer.responses) checkStatus(status)
  }

  async #sendLarge(blob: Blob): Promise<void> {
    const requests = () => writeRequests(this.#resourceName(blob, `uploads/${randomUUID()}`), blob)
    let isOurs = false
    const send = async (): Promise<void> => {
      isOurs = true
      await this.executor.ask(ByteStream.Write, requests, this.#transferring)
    }
    // The command that was sending it may have been interrupted.
    await this.executor.uploads
      .run(blob.hash, send)
      .catch((error: unknown) => (isOurs ? Promise.reject(error) : send()))
  }

  /** `take` starts afresh with each attempt. Its chunks end with an error unless they are the blob. */
  #receive<Taken>(digest: Digest, take: (chunks: AsyncIterable<Buffer>) => Promise<Taken>) {
    const check = ([hash]: string[], bytes: number): void => {
      if (hash !== digest.hash || bytes !== digest.sizeBytes)
        throw new Error('an output does not match its digest')
    }
    const names = [this.capabilities.hashFunction]
    const attempt = () => take(hashing(this.#chunksOf(digest), names, check))
    return retrying(RETRIES, attempt, this.asking.signal)
  }

  async *#chunksOf(digest: Digest): AsyncGenerator<Buffer> {
    let leftBytes = digest.sizeBytes
    if (leftBytes === 0) return
    const requests = [{ resourceName: this.#resourceName(digest) }]
    for await (const { data } of this.executor.channel.call(
      ByteStream.Read,
      requests,
      this.#transferring,
    )) {
      yield data
      leftBytes -= data.length
      if (leftBytes < 0) return
    }
  }

  get #address(): { instanceName: string; digestFunction: number } {
    const digestFunction = DIGEST_FUNCTION_NUMBERS[this.capabilities.hashFunction]
    return { instanceName: this.executor.instance, digestFunction }
  }

  /** The older functions are told apart by the length of a hash, and must not be named. */
  #resourceName({ hash, sizeBytes }: Digest, upload = ''): string {
    const named = this.capabilities.hashFunction === 'blake3' ? 'blake3' : ''
    return [this.executor.instance, upload, 'blobs', named, hash, String(sizeBytes)]
      .filter(Boolean)
      .join('/')
  }
}

async function* writeRequests(
  name: string,
  { source, sizeBytes }: Blob,
): AsyncGenerator<WriteRequest> {
  const file = typeof source === 'string' ? await fs.promises.open(source) : undefined
  try {
    let at = 0
    do {
      const chunk = Buffer.allocUnsafe(Math.min(CHUNK_BYTES, sizeBytes - at))
      const bytes = file
        ? (await file.read(chunk, 0, chunk.length, at)).bytesRead
        : (source as Buffer).copy(chunk, 0, at)
      if (bytes < chunk.length) throw new Error(`${source} changed while it was sent`)
      const finishWrite = at + bytes === sizeBytes
      yield { resourceName: at === 0 ? name : '', writeOffset: at, finishWrite, data: chunk }
      at += bytes
    } while (at < sizeBytes)
  } finally {
    await file?.close()
  }
}
