import fs from 'node:fs'
import http from 'node:http'
import { pipeline } from 'node:stream/promises'
import { inParallel } from '../../concurrency/semaphore.js'
import { readUpTo } from '../../content/bounded-read.js'
import type { Codec } from '../../content/codec.js'
import type { Digest } from '../../content/digest.js'
import { eachFrame, FRAME_BYTES } from '../../content/frame.js'
import { cutIntoPieces } from '../../content/pieces.js'
import { systemCode } from '../../errors.js'
import { MAX_RECORD_BYTES } from '../result.js'
import type { LocalCache } from './local-cache.js'

export interface Remote {
  url: string
  token?: string
}

/** The server answered, but not with what was asked for. */
export class RemoteRefusal extends Error {
  constructor(
    readonly status: number,
    detail: string,
  ) {
    super(`the cache server answered ${status}${detail ? `: ${detail}` : ''}`)
  }
}

const STALL_MS = 10_000
const LANES = 8
/** Below this, loading the decoder takes longer than the bytes that it saves. */
const MIN_ZSTD_DOWNLOAD_BYTES = 256 * 1024

type Body = string | AsyncIterable<Buffer>

/** The shared cache, over HTTP. Nothing that it sends is trusted. */
export class RemoteCache {
  constructor(
    private readonly remote: Remote,
    private readonly local: LocalCache,
    private readonly signal?: AbortSignal,
  ) {}

  /** `counts` keeps a lookup out of the server's hit rate, unless it hits or altogether. */
  async getRecord(key: string, counts?: 'if-hit' | 'never'): Promise<string | undefined> {
    const headers = counts && { 'x-aria-cache-count': counts }
    const response = await this.#request('GET', `ac/${key}`, headers)
    return response && (await readUpTo(response, MAX_RECORD_BYTES))?.toString()
  }

  /**
   * Fills the local cache. Resolves to false if a blob is missing, or is not what its name says.
   */
  async download(digests: readonly Digest[]): Promise<boolean> {
    const missing = digests.filter((digest) => !this.local.hasBlob(digest))
    return (await inParallel(missing, LANES, (digest) => this.#download(digest))).every(Boolean)
  }

  /** Sends the blobs that the server lacks, as zstd. */
  async upload(digests: readonly Digest[], codec: Codec): Promise<void> {
    await inParallel(digests, LANES, async ({ hash, sizeBytes }) => {
      if ((await this.#request('HEAD', `cas/${hash}`))?.resume()) return
      const chunks = fs.createReadStream(this.local.pathOf('cas', hash), {
        highWaterMark: FRAME_BYTES,
      })
      const frames = await codec.encode(await cutIntoPieces(chunks))
      async function* body(): AsyncGenerator<Buffer> {
        for await (const frame of eachFrame(frames)) yield frame.zstd
      }
      const headers = { 'content-encoding': 'zstd', 'x-digest-sizebytes': sizeBytes }
      await this.send('PUT', `cas/${hash}`, body(), headers).finally(() => chunks.destroy())
    })
  }

  async send(
    method: string,
    route: string,
    body: Body,
    headers?: http.OutgoingHttpHeaders,
  ): Promise<void> {
    const response = await this.#request(method, route, headers, body)
    if (!response) throw new RemoteRefusal(404, '')
    response.resume()
  }

  async #download(digest: Digest): Promise<boolean> {
    const headers = digest.sizeBytes >= MIN_ZSTD_DOWNLOAD_BYTES ? { 'accept-encoding': 'zstd' } : {}
    const response = await this.#request('GET', `cas/${digest.hash}`, headers)
    if (!response) return false
    const chunks: AsyncIterable<Buffer> =
      response.headers['content-encoding'] === 'zstd'
        ? (await import('../../content/zstd/decode-stream.js')).decodeZstdStream(response)
        : response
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
    more?: http.OutgoingHttpHeaders,
    body?: Body,
  ): Promise<http.IncomingMessage | undefined> {
    const { url, token } = this.remote
    const { request } = url.startsWith('https:') ? await import('node:https') : http
    const headers = token ? { ...more, authorization: `Bearer ${token}` } : more
    const attempt = (): Promise<http.IncomingMessage> =>
      new Promise((resolve, reject) => {
        const options = { method, headers, signal: this.signal, timeout: STALL_MS }
        const outgoing = request(`${url.replace(/\/+$/, '')}/${route}`, options, resolve)
        outgoing.on('timeout', () => outgoing.destroy(new Error('the cache server timed out')))
        outgoing.on('error', (error) => {
          // The server may close a connection that we have kept, just as we use it again.
          const wasClosed = outgoing.reusedSocket && systemCode(error) === 'ECONNRESET'
          if (wasClosed && typeof body !== 'object' && !hasAnswer) resolve(attempt())
          else reject(error)
        })
        let hasAnswer = false
        outgoing.on('response', () => {
          hasAnswer = true
        })
        if (typeof body === 'object') pipeline(body, outgoing).catch(reject)
        else outgoing.end(body)
      })
    const response = await attempt()
    if (response.statusCode === 200) return response
    const detail = (await readUpTo(response, 300))?.toString() ?? ''
    if (response.statusCode === 404) return undefined
    throw new RemoteRefusal(response.statusCode ?? 0, detail.replace(/\p{Cc}/gu, ' ').trim())
  }
}
