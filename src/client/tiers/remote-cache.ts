import fs from 'node:fs'
import { inParallel } from '../../concurrency/semaphore.js'
import { blake3Of } from '../../content/blake3.js'
import type { Codec } from '../../content/codec.js'
import type { Digest } from '../../content/digest.js'
import { eachFrame, FRAME_BYTES } from '../../content/frame.js'
import { cutIntoPieces } from '../../content/pieces.js'
import type { Answer } from '../../net/answer.js'
import { readUpTo } from '../../net/bounded-read.js'
import { Refusal } from '../../net/failure.js'
import { HttpClient, type Request } from '../../net/http-client.js'
import { type RetryPolicy, retrying } from '../../net/retry.js'
import type { NetSettings } from '../../net/settings.js'
import type { MarkHeaders } from '../builds/build-mark.js'
import { MAX_RECORD_BYTES } from '../result.js'
import type { LocalCache } from './local-cache.js'

export interface Remote {
  url: string
  token?: string
  net: NetSettings
}

/** By their settings. A process that stays keeps these, and with them its connections. */
export type Clients = Map<string, HttpClient>

const STALL_MS = 10_000
/** Longer than many a compile, and below what load balancers usually allow an idle connection. */
const IDLE_MS = 50_000
/** A command waits for a lookup. Nobody waits for an upload, which also sees a restart through. */
const LOOKUPS: RetryPolicy = { attempts: 3, firstPauseMs: 100, maxWaitMs: 5000 }
export const UPLOADS: RetryPolicy = { attempts: 6, firstPauseMs: 150, maxWaitMs: 60_000 }
const LANES = 8
/** Below this, loading the decoder takes longer than the bytes that it saves. */
const MIN_ZSTD_DOWNLOAD_BYTES = 256 * 1024

/** The shared cache, over HTTP. Nothing that it sends is trusted. */
export class RemoteCache {
  readonly #client: HttpClient

  constructor(
    private readonly remote: Remote,
    private readonly local: LocalCache,
    private readonly clients: Clients,
    private readonly signal?: AbortSignal,
    private readonly mark?: MarkHeaders,
  ) {
    const id = JSON.stringify(remote.net)
    this.#client = clients.get(id) ?? new HttpClient(remote.net, { idleMs: IDLE_MS })
    clients.set(id, this.#client)
  }

  /** The same server, with these headers on each request. */
  marked(mark: MarkHeaders | undefined): RemoteCache {
    return mark ? new RemoteCache(this.remote, this.local, this.clients, this.signal, mark) : this
  }

  /** `counts` keeps a lookup out of the server's hit rate, unless it hits or altogether. */
  getRecord(key: string, counts?: 'if-hit' | 'never'): Promise<string | undefined> {
    return this.#lookUp(async () => {
      const answer = await this.#request(
        'GET',
        `ac/${key}`,
        counts && { 'x-aria-cache-count': counts },
      )
      return answer && (await readUpTo(answer.chunks(), MAX_RECORD_BYTES))?.toString()
    })
  }

  /**
   * Fills the local cache. Resolves to false if a blob is missing, or is not what its name says.
   * One request carries `hit`: with nothing to download, one for the empty blob.
   */
  async download(digests: readonly Digest[], hit?: MarkHeaders): Promise<boolean> {
    const missing = digests.filter((digest) => !this.local.hasBlob(digest))
    if (hit && missing.length === 0)
      (await this.#request('HEAD', `cas/${blake3Of('')}`, hit))?.close()
    const download = (digest: Digest) =>
      this.#lookUp(() => this.#download(digest, digest === missing[0] ? hit : undefined))
    return (await inParallel(missing, LANES, download)).every(Boolean)
  }

  /** Sends the blobs that the server lacks, as zstd. */
  async upload(digests: readonly Digest[], codec: Codec): Promise<void> {
    await inParallel(digests, LANES, (digest) =>
      retrying(UPLOADS, () => this.#upload(digest, codec)),
    )
  }

  /** It makes one attempt. */
  async send(
    method: string,
    route: string,
    body: Request['body'],
    headers?: Request['headers'],
  ): Promise<void> {
    const answer = await this.#request(method, route, headers, body)
    if (!answer) throw new Refusal(404, 'the cache server answered 404')
    answer.close()
  }

  #lookUp<Found>(attempt: () => Promise<Found>): Promise<Found> {
    return retrying(LOOKUPS, attempt, this.signal)
  }

  async #upload({ hash, sizeBytes }: Digest, codec: Codec): Promise<void> {
    const known = await this.#request('HEAD', `cas/${hash}`)
    if (known) return known.close()
    const chunks = fs.createReadStream(this.local.pathOf('cas', hash), {
      highWaterMark: FRAME_BYTES,
    })
    const frames = await codec.encode(await cutIntoPieces(chunks))
    async function* body(): AsyncGenerator<Buffer> {
      for await (const frame of eachFrame(frames)) yield frame.zstd
    }
    const headers = { 'content-encoding': 'zstd', 'x-digest-sizebytes': sizeBytes }
    await this.send('PUT', `cas/${hash}`, body(), headers).finally(() => chunks.destroy())
  }

  async #download(digest: Digest, more?: MarkHeaders): Promise<boolean> {
    const headers = digest.sizeBytes >= MIN_ZSTD_DOWNLOAD_BYTES ? { 'accept-encoding': 'zstd' } : {}
    const answer = await this.#request('GET', `cas/${digest.hash}`, { ...headers, ...more })
    return answer ? this.#receive(answer, digest).finally(() => answer.close()) : false
  }

  async #receive(answer: Answer, digest: Digest): Promise<boolean> {
    const chunks =
      answer.headers['content-encoding'] === 'zstd'
        ? (await import('../../content/zstd/decode-stream.js')).decodeZstdStream(answer.chunks())
        : answer.chunks()
    const received = this.local.newDraft()
    const fd = fs.openSync(received, 'wx')
    try {
      let bytes = 0
      for await (const chunk of chunks) {
        bytes += chunk.length
        if (bytes > digest.sizeBytes) return false
        fs.writeFileSync(fd, chunk)
      }
      return this.local.putDraft((draft) => fs.renameSync(received, draft)).hash === digest.hash
    } finally {
      fs.closeSync(fd)
      fs.rmSync(received, { force: true })
    }
  }

  /** Resolves to undefined for a 404, and throws for any other answer but 200. */
  async #request(
    method: string,
    route: string,
    more?: Request['headers'],
    body?: Request['body'],
  ): Promise<Answer | undefined> {
    const { url, token } = this.remote
    const answer = await this.#client.request({
      method,
      url: new URL(`${url.replace(/\/+$/, '')}/${route}`),
      headers: { ...this.mark, ...more, ...(token && { authorization: `Bearer ${token}` }) },
      body,
      stallMs: STALL_MS,
      signal: this.signal,
    })
    if (answer.status === 200) return answer
    if (answer.status !== 404) throw await answer.refusal('the cache server')
    answer.close()
    return undefined
  }
}
