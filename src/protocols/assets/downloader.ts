import { withoutFallbacks } from '../../cache/fallbacks.js'
import { blake3Of } from '../../content/blake3.js'
import type { Digest } from '../../content/digest.js'
import { decodedChunks, type Upload } from '../../content/upload.js'
import { CacheError, isCacheError, messageOf, systemCode } from '../../errors.js'
import type { Services } from '../../routing/services.js'
import {
  bindChecksum,
  bindingsFor,
  type Found,
  findAsset,
  type Match,
  type Shelf,
  type Wish,
} from './asset-finder.js'
import { type Headers, hasSecrets } from './asset-name.js'
import { ChecksumMismatch, matching } from './checksum.js'
import { Origins, type Source, shownUrl } from './origins/origins.js'
import { NotAllowed } from './origins/request.js'
import { type Asker, SharedDownloads } from './shared-downloads.js'

const OUTCOMES = ['stored', 'failed', 'mismatch', 'too-large', 'not-allowed'] as const
type Outcome = (typeof OUTCOMES)[number]

/** Each holds a transfer's slot, even when its call has gone, and builds need the rest. */
const MAX_DOWNLOADS = 128

interface Candidate {
  uri: string
  url: URL
  headers: Headers
}

/**
 * Brings blobs from their origins. The specification puts an origin's failure inside a successful
 * answer, where Bazel 4 takes it for an empty file. So every failure here is the call's.
 */
export class Downloader {
  readonly #origins: Origins
  readonly #shared: SharedDownloads<Found>
  readonly #downloads

  constructor(private readonly services: Services) {
    const { config, cache, metrics } = services
    this.#origins = new Origins(config.assets.allow, process.env, config.server.stall_timeout)
    this.#shared = new SharedDownloads(
      cache.closing,
      Math.min(MAX_DOWNLOADS, Math.ceil(config.server.max_transfers / 4)),
      services.reportGiveWay('downloads'),
    )
    this.#downloads = metrics.counter(
      'asset_downloads_total',
      'URLs that were tried for assets',
      'outcome',
    )
    for (const outcome of OUTCOMES) this.#downloads.inc({ outcome }, 0)
  }

  /** The sources that may be asked. It throws if there is none. */
  candidatesFor({ sources, unknownQualifier }: Wish): Candidate[] {
    const missing = (why: string) => new CacheError('not-found', `not in the cache${why}`)
    const urls = sources
      .filter(({ uri }) => /^https?:/i.test(uri) && URL.canParse(uri))
      .map((source) => ({ ...source, url: new URL(source.uri) }))
    if (urls.length === 0) throw missing('')
    if (unknownQualifier)
      throw missing(`, and no download can honour ${JSON.stringify(unknownQualifier)}`)
    if (this.services.config.assets.allow.length === 0)
      throw missing(', and assets.allow is not set')
    const allowed = urls.filter(({ url }) => this.#origins.allows(url))
    if (allowed.length > 0) return allowed
    this.#downloads.inc({ outcome: 'not-allowed' }, urls.length)
    throw new CacheError(
      'forbidden',
      `assets.allow does not admit ${urls.map(({ url }) => shownUrl(url)).join(' or ')}`,
    )
  }

  download(asked: Wish, candidates: Candidate[], call: Omit<Asker, 'work'>): Promise<Found> {
    const { cache } = this.services
    const { caller, mayWrite, digestFunction, sources, qualifiers } = asked
    // Only the same secrets share a download, and one that has begun may be too old already.
    const oldestMs = asked.checksum ? 0 : asked.oldestMs
    const key = blake3Of(
      JSON.stringify([caller.namespace, mayWrite, digestFunction, sources, qualifiers, oldestMs]),
    )
    return this.#shared.run(key, { ...call, work: caller.work }, (work, signal) =>
      cache.inTurn(key, async () => {
        const wish = { ...asked, caller: { ...caller, work } }
        // Another worker may just have had its turn. A fallback's blob would not do for all who wait.
        const found = await findAsset(cache, { ...wish, caller: withoutFallbacks(wish.caller) })
        if (found) return found
        const share = mayWrite ? undefined : cache.readerShare
        const placed = share ? { ...wish, caller: share.writing(wish.caller) } : wish
        return this.#tryEach(share ?? cache, placed, candidates, signal)
      }),
    )
  }

  async #tryEach(
    shelf: Shelf,
    wish: Wish,
    candidates: Candidate[],
    signal: AbortSignal,
  ): Promise<Found> {
    const { log } = this.services
    const failures: { outcome: Outcome; text: string }[] = []
    for (const candidate of candidates) {
      const fields = { url: shownUrl(candidate.url), by: wish.caller.name }
      try {
        const digest = await this.#downloadOne(shelf, wish, candidate, signal)
        this.#downloads.inc({ outcome: 'stored' })
        log.info({ ...fields, ...digest }, 'downloaded an asset')
        return { uri: candidate.uri, digest }
      } catch (error) {
        const outcome = outcomeOf(error)
        const cause = signal.aborted ? 'its time was up' : messageOf(error) || systemCode(error)
        this.#downloads.inc({ outcome })
        const actual = error instanceof ChecksumMismatch ? error.actual : undefined
        log.warn({ ...fields, cause, actual }, 'cannot download an asset')
        // These are our own store's, so another mirror would fare no better.
        if (isCacheError(error, 'unavailable') || isCacheError(error, 'no-room')) throw error
        failures.push({ outcome, text: `${fields.url}: ${cause}` })
        if (signal.aborted) break
      }
    }
    const areAll = (outcome: Outcome): boolean => failures.every((one) => one.outcome === outcome)
    const code = areAll('not-allowed')
      ? 'forbidden'
      : areAll('too-large')
        ? 'too-large'
        : 'not-found'
    throw new CacheError(code, `cannot download ${failures.map(({ text }) => text).join(', or ')}`)
  }

  async #downloadOne(
    shelf: Shelf,
    wish: Wish,
    candidate: Candidate,
    signal: AbortSignal,
  ): Promise<Digest> {
    const { caller, checksum, qualifiers } = wish
    const atMs = Date.now()
    const source = await this.#origins.open(candidate.url, candidate.headers, signal)
    const match = await this.#store(shelf, wish, source).finally(source.close)
    const { digest } = match
    // A checksum says nothing of the URL, and a reader's word must not bind that.
    if (checksum) await bindChecksum(shelf, wish, checksum, match)
    else if (!hasSecrets(candidate)) {
      const bindings = bindingsFor(shelf, wish)
      const key = bindings.keyOfUri(candidate.uri, qualifiers)
      await bindings.put([key], { digest, isPushed: false, atMs })
    }
    // The share can turn over while a binding waits for room.
    if (wish.mayWrite || (await shelf.blobs.missing(caller, [digest])).length === 0) return digest
    throw new CacheError('unavailable', 'other downloads have evicted it from assets.reader_share')
  }

  async #store(
    { blobs, putUnnamed }: Shelf,
    { caller, mayWrite, checksum, digestFunction }: Wish,
    source: Source,
  ): Promise<Match> {
    if (!checksum && !source.hasStatedEnd)
      throw new Error('it states no length, so it needs a checksum')
    const limit = {
      bytes: blobs.maxBytesIn(caller.namespace),
      description: mayWrite ? 'the largest blob' : 'the largest blob in assets.reader_share',
    }
    let [matched, sizeBytes] = ['', 0]
    async function* counted(): AsyncGenerator<Buffer> {
      for await (const chunk of decodedChunks(source, limit, caller.work)) {
        sizeBytes += chunk.length
        yield chunk
      }
    }
    const onMatch = (hash: string): void => {
      matched = hash
    }
    const chunks = checksum ? matching(counted(), checksum, onMatch) : counted()
    const upload: Upload = { chunks, encoding: 'identity', declaredBytes: source.declaredBytes }
    const [hash, other] = checksum?.algorithm === digestFunction ? checksum.hashes : []
    if (!hash || other) return { digest: await putUnnamed(caller, upload, digestFunction), matched }
    await blobs.put(caller, hash, upload, digestFunction)
    return { digest: { hash, sizeBytes }, matched }
  }
}

function outcomeOf(error: unknown): Outcome {
  if (error instanceof NotAllowed) return 'not-allowed'
  if (error instanceof ChecksumMismatch) return 'mismatch'
  return isCacheError(error, 'too-large') ? 'too-large' : 'failed'
}
