import { within } from '../../concurrency/patience.js'
import { Semaphore } from '../../concurrency/semaphore.js'
import type { Digest } from '../../content/digest.js'
import { FRAME_BYTES } from '../../content/frame.js'
import type { Pieces } from '../../content/pieces.js'
import { type SizeLimit, uploadOf } from '../../content/upload.js'
import { messageOf } from '../../errors.js'
import { describeKey, type EntryKey, type PackedKey, packKey } from '../../store/key.js'
import { pullOf } from '../../store/remote/pull.js'
import type { EntryInfo } from '../../store/store.js'
import { storeBytesFor } from '../../store/store.js'
import { UpstreamFailure } from '../link/failure.js'
import type { Offer } from '../link/upstream-store.js'
import { smallerLimit } from '../../cache/context.js'
import { OWN_WORK } from '../../cache/memory-budget.js'
import { VALUE_LIMIT } from '../../cache/result-checker.js'
import { Arrival, type Content, WINDOW } from './arrival.js'
import type { Contents } from './contents.js'
import { fetchedInfo } from '../marks.js'
import type { UpstreamParts } from '../parts.js'
import type { UpstreamCalls, Whole } from '../calls.js'

/** How long a client waits for an answer to start. The download goes on, for the next one. */
const PATIENCE_MS = 8000
/** A download outlives a client that leaves, so `server.max_transfers` does not bound them. */
const MAX_ARRIVALS = 256
/** The pieces that its readers may be behind, and those on their way into the store. */
const ARRIVAL_BYTES = (WINDOW + 2) * FRAME_BYTES
const BATCH_LANES = 64

type Found = Whole | Arrival | 'here' | undefined

/** Copies entries from the upstream into the store, each once for all who wait for it. */
export class Fetcher implements Pick<UpstreamCalls, 'open' | 'copy'> {
  readonly #flights = new Map<PackedKey, Promise<Found>>()
  #arrivals = 0

  constructor(
    private readonly parts: UpstreamParts,
    private readonly contents: Contents,
  ) {}

  async open(...[key, use]: Parameters<UpstreamCalls['open']>): ReturnType<UpstreamCalls['open']> {
    const found = await this.#inTime(this.#find(key))
    if (!(found instanceof Arrival)) return found
    const { pieces, leave } = found.join()
    const { pull, end } = pullOf(pieces)
    try {
      if (await this.#inTime(found.started)) await use(found.info, pull)
      return undefined
    } finally {
      end()
      leave()
    }
  }

  async copy(key: EntryKey, unusable?: EntryInfo): Promise<boolean> {
    return (await this.#inTime(this.copyAtLeisure(key, unusable))) ?? false
  }

  copyAtLeisure(key: EntryKey, unusable?: EntryInfo): Promise<boolean> {
    return hasEnded(this.#find(key, unusable))
  }

  /** `copyAtLeisure` for small blobs that are not here, in one request. */
  copyBatch(namespace: string, digests: readonly Digest[]): Promise<boolean[]> {
    const keyOf = ({ hash }: Digest): EntryKey => ({ kind: 'cas', namespace, name: hash })
    const asked = digests.filter((digest) => !this.#flights.has(packKey(keyOf(digest))))
    const reading = asked.length > 0 ? this.contents.ofBatch(namespace, asked) : undefined
    // In their order, which is the one in which a client is likely to ask.
    const inTurn = new Semaphore(BATCH_LANES)
    for (const [at, digest] of asked.entries()) {
      const key = keyOf(digest)
      this.#start(key, async () => {
        const plain = (await reading)?.[at]
        return plain && inTurn.run(() => this.#receive(key, offerOf(plain)))
      })
    }
    return Promise.all(digests.map((digest) => this.copyAtLeisure(keyOf(digest))))
  }

  async idle(): Promise<void> {
    await Promise.all([...this.#flights.values()].map(hasEnded))
  }

  #inTime<Result>(work: Promise<Result>): Promise<Result | undefined> {
    return within(PATIENCE_MS, work, () => {
      const failure = new UpstreamFailure('slow', `a lookup took over ${PATIENCE_MS / 1000} s`)
      return void this.parts.upstream.report(failure)
    })
  }

  #find(key: EntryKey, unusable?: EntryInfo): Promise<Found> {
    const { store, upstream } = this.parts
    const fetch = async (): Promise<Found> => {
      await upstream.health.checkUsable()
      // The flight before this one may have ended since the caller looked.
      if (!unusable && (await store.stat([key]))[0]) return 'here'
      const offer = await this.contents.offer(key)
      if (offer && unusable) await store.purge([{ key, info: unusable }]).catch(() => {})
      return offer && this.#receive(key, offer)
    }
    return this.#flights.get(packKey(key)) ?? this.#start(key, fetch)
  }

  #start(key: EntryKey, fetch: () => Promise<Found>): Promise<Found> {
    const packed = packKey(key)
    const flight = fetch().catch((error) => this.#warn(key, error))
    this.#flights.set(packed, flight)
    void hasEnded(flight).then(() => this.#flights.delete(packed))
    return flight
  }

  async #receive(key: EntryKey, offer: Offer): Promise<Found> {
    const limit = this.#limitFor(key)
    const { logicalBytes } = offer
    const infoFor = (bytes: number): EntryInfo => fetchedInfo(key.kind, bytes, offer)
    const reopen = () => this.#reopen(key)
    if (logicalBytes !== undefined && logicalBytes > limit.bytes) {
      offer.close()
      return key.kind === 'ac'
        ? undefined
        : new Arrival(infoFor(logicalBytes), async () => {}, reopen)
    }

    const { pieces, close } = await this.contents.checked(key, offer, limit)
    const info = infoFor(Buffer.isBuffer(pieces) ? pieces.length : (logicalBytes ?? 0))
    const keep = async (content: Pieces): Promise<void> => {
      const { writer, attributes } = info
      const options = {
        writer,
        attributes,
        ifAbsent: true,
        isOpenEnded: logicalBytes === undefined,
      }
      await this.parts.store.write(key, content, options).catch((error) => this.#warn(key, error))
      close()
    }
    if (Buffer.isBuffer(pieces)) return keep(pieces).then(() => ({ info, plain: pieces }))
    if (this.#arrivals >= MAX_ARRIVALS) return void close()
    this.#arrivals++
    const work = this.parts.memory.open(OWN_WORK)
    const end = (): void => {
      this.#arrivals--
      work.release()
    }
    work.onGiveWay = close
    try {
      const ownBytes = Math.min(ARRIVAL_BYTES, 2 * (logicalBytes ?? Infinity))
      await work.take(ownBytes + storeBytesFor(this.parts.store, logicalBytes))
    } catch {
      return void end()
    }
    const keepLarge = (content: Pieces) => keep(content).then(end)
    // An answer to a client starts with its length.
    if (logicalBytes === undefined) return keepLarge(pieces).then(() => 'here')
    return new Arrival(info, (watched) => keepLarge(watched(pieces)), reopen)
  }

  async #reopen(key: EntryKey): Promise<Content | undefined> {
    const here = await this.contents.here(key)
    if (here) return here
    const offer = await this.contents.offer(key)
    return offer && this.contents.passing(key, offer, this.#limitFor(key))
  }

  #limitFor({ kind, namespace }: EntryKey): SizeLimit {
    const limit = this.parts.blobLimit(namespace)
    return kind === 'ac' ? smallerLimit(VALUE_LIMIT, limit) : limit
  }

  /** The upstream's own failures are reported where they arise. */
  #warn(key: EntryKey, error: unknown): undefined {
    const cause = error instanceof Error && error.cause ? error.cause : error
    if (error instanceof UpstreamFailure || cause instanceof UpstreamFailure) return
    this.parts.reports.warning(
      `cannot keep the upstream's ${describeKey(key)}: ${messageOf(error)}`,
    )
  }
}

function offerOf(plain: Buffer): Offer {
  const description = { logicalBytes: plain.length, version: undefined, attributes: {} }
  return { ...description, upload: uploadOf(plain), close() {} }
}

/** Resolves to whether there was such an entry. */
async function hasEnded(flight: Promise<Found>): Promise<boolean> {
  const found = await flight
  if (found instanceof Arrival) await found.ended
  return found !== undefined
}
