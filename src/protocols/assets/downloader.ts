import { withoutFallbacks } from '../../cache/fallbacks.js'
import { blake3Of } from '../../content/blake3.js'
import type { Digest } from '../../content/digest.js'
import { decodedChunks, type Upload } from '../../content/upload.js'
import { CacheError, isCacheError, messageOf } from '../../errors.js'
import { shownUrl } from '../../net/addresses.js'
import { NOT_FOUND } from '../../routing/grpc/status.js'
import type { Services } from '../../routing/services.js'
import {
  bindChecksum,
  type Found,
  findAsset,
  type Match,
  type Shelf,
  type Wish,
} from './asset-finder.js'
import { type Headers, hasSecrets } from './asset-name.js'
import { Bindings } from './bindings.js'
import { ChecksumMismatch, identifiesContent, matching } from './checksum.js'
import { FAILURES, failureOf, tryMirrors } from './mirrors.js'
import { admissionOf } from './origins/allow-list.js'
import { Origins } from './origins/origins.js'
import type { Source } from './origins/source.js'
import { type Asker, SharedDownloads } from './shared-downloads.js'

/** Each holds a transfer's slot, even when its call has gone, and builds need the rest. */
const MAX_DOWNLOADS = 128

/** One try of one URL for a wish. */
interface Attempt extends Wish {
  uri: string
  url: URL
  headers: Headers
  shelf: Shelf
  signal: AbortSignal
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
    for (const outcome of ['stored', ...FAILURES]) this.#downloads.inc({ outcome }, 0)
  }

  download(asked: Wish, call: Omit<Asker, 'work'>): Promise<Found> {
    const { cache } = this.services
    const candidates = this.#candidatesFor(asked)
    const { caller, mayWrite, digestFunction, sources, qualifiers } = asked
    // Only the same secrets share a download, and one that has begun may be too old already.
    const oldestMs = asked.checksum && identifiesContent(asked.checksum) ? 0 : asked.oldestMs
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
        const placed = share
          ? { shelf: share, caller: share.writing(wish.caller) }
          : { shelf: cache }
        return tryMirrors(
          candidates,
          (one) => this.#try({ ...wish, ...placed, ...one, signal }),
          signal,
        )
      }),
    )
  }

  /** The sources that may be asked. It throws if there is none. */
  #candidatesFor({ kind, sources, unknownQualifier }: Wish) {
    if (kind === 'directory') throw NOT_FOUND
    const missing = (why: string) => new CacheError('not-found', `not in the cache${why}`)
    const urls = sources
      .filter(({ uri }) => /^https?:/i.test(uri) && URL.canParse(uri))
      .map((source) => ({ ...source, url: new URL(source.uri) }))
    if (urls.length === 0) throw missing('')
    if (unknownQualifier)
      throw missing(`, and no download can honour ${JSON.stringify(unknownQualifier)}`)
    const { allow } = this.services.config.assets
    if (allow.length === 0) throw missing(', and assets.allow is not set')
    const allowed = urls.filter(({ url }) => admissionOf(allow, url))
    if (allowed.length > 0) return allowed
    this.#downloads.inc({ outcome: 'not-allowed' }, urls.length)
    throw new CacheError(
      'forbidden',
      `assets.allow does not admit ${urls.map(({ url }) => shownUrl(url)).join(' or ')}`,
    )
  }

  async #try(attempt: Attempt): Promise<Found> {
    const { log } = this.services
    const fields = { url: shownUrl(attempt.url), by: attempt.caller.name }
    try {
      const atMs = Date.now()
      const digest = await bind(attempt, await this.#fetch(attempt), atMs)
      this.#downloads.inc({ outcome: 'stored' })
      log.info({ ...fields, ...digest }, 'downloaded an asset')
      return { uri: attempt.uri, digest }
    } catch (error) {
      const cause = attempt.signal.aborted ? 'its time was up' : messageOf(error)
      const actual = error instanceof ChecksumMismatch ? error.actual : undefined
      this.#downloads.inc({ outcome: failureOf(error) })
      log.warn({ ...fields, cause, actual }, 'cannot download an asset')
      throw error
    }
  }

  /** Bazel leaves gzip alone where a rule's `type` names it. We are not told, but the checksum knows. */
  async #fetch(attempt: Attempt): Promise<Match> {
    const isVerified = attempt.checksum !== undefined
    const open = () => this.#origins.open({ ...attempt, isVerified })
    const source = await open()
    try {
      return await store(attempt, source).finally(source.close)
    } catch (error) {
      const isWrongContent = failureOf(error) !== 'failed' || isCacheError(error, 'bad-request')
      if (!(isVerified && source.isGzipped && isWrongContent)) throw error
      const again = await open()
      return store(attempt, { ...again, isGzipped: false }).finally(again.close)
    }
  }
}

async function store(attempt: Attempt, source: Source): Promise<Match> {
  const { shelf, caller, mayWrite, checksum, digestFunction } = attempt
  const sent: Upload = { chunks: source.chunks, encoding: source.isGzipped ? 'gzip' : 'identity' }
  const declaredBytes = source.isGzipped ? undefined : source.bytes
  const limit = {
    bytes: shelf.blobs.maxBytesIn(caller.namespace),
    description: mayWrite ? 'the largest blob' : 'the largest blob in assets.reader_share',
  }
  let [matched, sizeBytes] = ['', 0]
  const onMatch = (hash: string, bytes: number): void => {
    matched = hash
    sizeBytes = bytes
  }
  const plain = decodedChunks(sent, limit, caller.work)
  const chunks = checksum ? matching(plain, checksum, onMatch) : plain
  const upload: Upload = { chunks, encoding: 'identity', declaredBytes }
  const [hash, other] = checksum?.algorithm === digestFunction ? checksum.hashes : []
  if (!hash || other)
    return { digest: await shelf.putUnnamed(caller, upload, digestFunction), matched }
  await shelf.blobs.put(caller, hash, upload, digestFunction)
  return { digest: { hash, sizeBytes }, matched }
}

/** Lets what was stored be found again. `atMs` is when its download began. */
async function bind(attempt: Attempt, match: Match, atMs: number): Promise<Digest> {
  const { shelf, caller, mayWrite, checksum, uri } = attempt
  const { digest } = match
  if (checksum && identifiesContent(checksum)) await bindChecksum(shelf, attempt, match)
  else if (mayWrite && !hasSecrets(attempt)) {
    // Only a writer's word binds a URL.
    const bindings = new Bindings(shelf.results, attempt)
    await bindings.put([bindings.keyOfUri(uri)], { digest, isPushed: false, atMs })
  }
  // The share can turn over while a binding waits for room.
  if (mayWrite || (await shelf.blobs.missing(caller, [digest])).length === 0) return digest
  throw new CacheError('unavailable', 'other downloads have evicted it from assets.reader_share')
}
