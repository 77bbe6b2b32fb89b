import { LRUCache } from 'lru-cache'
import { formFor, startDownload } from '../../cache/download.js'
import { within } from '../../concurrency/patience.js'
import { type Digest, type DigestFunction, hashing } from '../../content/digest.js'
import { kept } from '../../content/last-use.js'
import { abandon, chunksOf, discard, type Pieces } from '../../content/pieces.js'
import { readContent, type SizeLimit, uploadOf } from '../../content/upload.js'
import { decodeZstdStream } from '../../content/zstd/decode-stream.js'
import { isCacheError } from '../../errors.js'
import type { EntryInfo } from '../../store/entries.js'
import { describeKey, type EntryKey, packKey } from '../../store/key.js'
import { headAll, readBlobs } from '../link/blob-batches.js'
import type { Description } from '../link/description.js'
import { UpstreamFailure } from '../link/failure.js'
import type { ListOffer, Offer } from '../link/upstream-store.js'
import { offered } from '../marks.js'
import type { UpstreamParts } from '../parts.js'
import type { Content } from './arrival.js'

/** A client whose download was cut at its end tries again, and must then get a clean miss. */
const DISTRUST = { max: 10_000, ttl: 10_000 }
const STAT_PATIENCE_MS = 8000

/** Reads entries from either side, and checks what comes from the upstream. */
export class Contents {
  readonly #distrusted = new LRUCache<string, true>(DISTRUST)

  constructor(private readonly parts: UpstreamParts) {}

  async download(key: EntryKey, acceptsZstd = false) {
    const { store, codec } = this.parts
    const entry = await store.read(key, formFor({ acceptsZstd }))
    return entry && startDownload(entry, { acceptsZstd }, codec, () => entry.close())
  }

  async here(key: EntryKey): Promise<Content | undefined> {
    const { info, body } = (await this.download(key)) ?? {}
    if (!info || !body) return undefined
    return { info, pieces: Buffer.isBuffer(body) ? [body] : body, close: () => abandon(body) }
  }

  /** Undefined also for one that must not come here. */
  async offer(key: EntryKey): Promise<Offer | undefined> {
    return this.#mayAsk(key) ? this.#admitted(key, await this.parts.upstream.get(key)) : undefined
  }

  /** `offer` for a blob that may come as its list. */
  async offerOrList(key: EntryKey): Promise<Offer | ListOffer | undefined> {
    const offer = this.#mayAsk(key) ? await this.parts.upstream.getOrList(key) : undefined
    if (!offer || !('list' in offer)) return this.#admitted(key, offer)
    return (await this.#admits(key, offer)) ? offer : undefined
  }

  async #admitted(key: EntryKey, offer: Offer | undefined): Promise<Offer | undefined> {
    const { upstream } = this.parts
    if (offer && !(await this.#admits(key, offer))) return void offer.close()
    if (!offer || offer.logicalBytes !== undefined || key.kind !== 'cas') return offer
    // A blob is streamed, or passed on, only if its length is known.
    const { logicalBytes } = (await upstream.head(key).catch(() => undefined)) ?? {}
    return { ...offer, logicalBytes, upload: { ...offer.upload, declaredBytes: logicalBytes } }
  }

  /** What `offer` would give, for keys of one kind and namespace. */
  stat(keys: readonly EntryKey[]): Promise<(EntryInfo | undefined)[]> {
    const { upstream, marks } = this.parts
    const infoOf = async (there: Description | undefined, at: number) => {
      const key = keys[at] as EntryKey
      if (there?.logicalBytes === undefined || (key.kind !== 'cas' && !this.#mayAsk(key))) return
      return (await this.#admits(key, there)) ? marks.forCopy(there.logicalBytes, there) : undefined
    }
    const none = () => keys.map(() => undefined)
    const infos = headAll(upstream, keys).then((all) => Promise.all(all.map(infoOf)))
    return within(STAT_PATIENCE_MS, infos.catch(none), none)
  }

  /** For an offer that is not kept. One of unknown length is held to `limit`. */
  async passing(key: EntryKey, offer: Offer, limit: SizeLimit): Promise<Content> {
    const bytes = offer.logicalBytes ?? limit.bytes
    const { pieces, close } = await this.checked(key, offer, { ...limit, bytes })
    const info = this.parts.marks.forCopy(offer.logicalBytes ?? Number.NaN, offer)
    return { info, pieces: Buffer.isBuffer(pieces) ? [pieces] : pieces, close }
  }

  /** A single buffer is verified, and is the caller's to keep. A stream is as in `Content`. */
  async checked(
    key: EntryKey,
    offer: Offer,
    limit: SizeLimit,
  ): Promise<{ pieces: Pieces; close(): void }> {
    try {
      const content = await readContent(offer.upload, limit)
      const pieces = key.kind === 'cas' ? this.parts.verifier.verified(content, key.name) : content
      const close = (): void => {
        abandon(content)
        offer.close()
      }
      if (!Buffer.isBuffer(pieces)) return { pieces: this.#lastHeldBack(key, pieces), close }
      return { pieces: kept(pieces), close }
    } catch (error) {
      offer.close()
      throw this.#blamed(key, error)
    }
  }

  /** A batch's blobs, not yet verified. One decoder for all costs far less than one each. */
  async ofBatch(namespace: string, digests: readonly Digest[]): Promise<(Offer | undefined)[]> {
    const { upstream } = this.parts
    const blobs = await readBlobs(upstream, namespace, digests)
    const frames = blobs.map((blob) => blob?.zstd)
    const sizes = digests.map(({ sizeBytes }, at) => (frames[at] ? sizeBytes : 0))
    const plain = Buffer.allocUnsafe(sizes.reduce((sum, bytes) => sum + bytes, 0))
    if (plain.length === 0) return []
    let at = 0
    try {
      const zstd = Buffer.concat(frames.filter((one) => one !== undefined))
      for await (const chunk of decodeZstdStream(chunksOf(zstd))) {
        at += chunk.length
        if (at > plain.length) break
        chunk.copy(plain, at - chunk.length)
      }
    } catch (error) {
      if (!isCacheError(error, 'bad-request')) throw error
    }
    if (at !== plain.length) throw upstream.unusable('it sent a batch that is damaged')
    at = 0
    const offers = blobs.map(async (blob, n) => {
      const start = at
      at += sizes[n] ?? 0
      const upload = uploadOf(plain.subarray(start, at))
      const key: EntryKey = { kind: 'cas', namespace, name: digests[n]?.hash ?? '' }
      const isWanted = blob && (await this.#admits(key, blob.description))
      return isWanted ? { ...blob.description, upload, close() {} } : undefined
    })
    return Promise.all(offers)
  }

  #mayAsk(key: EntryKey): boolean {
    return !this.#distrusted.has(packKey(key))
  }

  /** It does not if the log cannot be read. */
  async #admits(key: EntryKey, there: Description): Promise<boolean> {
    // A write of ours waits and has gone, and what came before it must not stand in.
    const ownMs = key.kind === 'cas' ? undefined : this.parts.queue.writtenMs(key)
    if (ownMs !== undefined && (there.writtenMs ?? 0) <= ownMs) return false
    return !(await this.parts.removals.isRemoved(offered(key, there)).catch(() => true))
  }

  async *#lastHeldBack(key: EntryKey, pieces: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    let held: Buffer | undefined
    try {
      for await (const piece of pieces) {
        if (held) yield held
        held = piece
      }
    } catch (error) {
      throw this.#blamed(key, error)
    }
    if (held) yield held
  }

  #blamed(key: EntryKey, error: unknown): unknown {
    const { upstream, reports } = this.parts
    if (error instanceof UpstreamFailure) upstream.report(error)
    if (!isCacheError(error, 'digest-mismatch') && !isCacheError(error, 'bad-request')) return error
    this.#distrusted.set(packKey(key), true)
    reports.warn(`the upstream's ${describeKey(key)} is damaged`, error)
    return upstream.unusable('it sent an entry that failed verification')
  }
}

/** It reads the content to its end, and closes it. */
export async function hashOfContent(content: Content | undefined, name: DigestFunction) {
  let hash: string | undefined
  const onEnd = (hashes: string[]): void => {
    hash = hashes[0]
  }
  if (content) await discard(hashing(content.pieces, [name], onEnd)).finally(content.close)
  return hash
}
