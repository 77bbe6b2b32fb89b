import { smallerLimit } from '../../cache/context.js'
import { VALUE_LIMIT } from '../../cache/result-checker.js'
import { pullOf } from '../../concurrency/calls/pull.js'
import { within } from '../../concurrency/patience.js'
import { Semaphore } from '../../concurrency/semaphore.js'
import type { Digest } from '../../content/digest.js'
import { FRAME_BYTES } from '../../content/frame.js'
import { discard, type Pieces } from '../../content/pieces.js'
import type { SizeLimit } from '../../content/upload.js'
import { type ChunkList, isSpliced, listAttributes } from '../../store/chunk-list.js'
import { type EntryInfo, storeBytesFor } from '../../store/entries.js'
import { describeKey, type EntryKey, type PackedKey, packKey } from '../../store/key.js'
import type { UpstreamCalls, Whole } from '../calls.js'
import type { ListOffer, Offer } from '../link/upstream-store.js'
import { offered } from '../marks.js'
import type { UpstreamParts } from '../parts.js'
import { Arrival, type Content, WINDOW } from './arrival.js'
import { Assembler } from './assembler.js'
import type { Contents } from './contents.js'
import { Line } from './line.js'
import { type Place, Places } from './places.js'

/** The pieces that its readers may be behind, and those on their way into the store. */
const ARRIVAL_BYTES = (WINDOW + 2) * FRAME_BYTES
const BATCH_LANES = 64
const MAX_LISTS = 16

/** A large entry for which there was no place. */
class Busy {
  constructor(readonly bytes: number) {}
}

type Found = Whole | Arrival | Busy | 'here' | undefined

const always = async (): Promise<boolean> => true

/** Copies entries from the upstream into the store, each once for all who wait for it. */
export class Fetcher implements Pick<UpstreamCalls, 'open' | 'copy' | 'copySpliced'> {
  readonly #flights = new Map<PackedKey, Promise<Found>>()
  readonly #places: Places
  /** Apart from the others, since a blob that comes as a list holds its place while its chunks need theirs. */
  readonly #listPlaces: Places
  readonly #line: Line
  readonly #assembler: Assembler

  constructor(
    private readonly parts: UpstreamParts,
    private readonly contents: Contents,
  ) {
    this.#places = new Places(parts.memory)
    this.#listPlaces = new Places(parts.memory, MAX_LISTS)
    this.#line = new Line(parts.upstream)
    this.#assembler = new Assembler(
      contents,
      async (chunk) => (await parts.store.stat([chunk]))[0] ?? this.copy(chunk),
    )
  }

  async open(
    ...[key, use, isStillWanted]: Parameters<UpstreamCalls['open']>
  ): ReturnType<UpstreamCalls['open']> {
    const found = await this.#search(key, (flight) => this.#line.inTime(flight), isStillWanted)
    if (found instanceof Busy) return 'busy'
    if (!(found instanceof Arrival)) return found
    const { pieces, leave } = found.join()
    const { pull, end } = pullOf(pieces)
    try {
      if (await this.#line.inTime(found.started)) await use(found.info, pull)
      return undefined
    } finally {
      end()
      leave()
    }
  }

  async copy(key: EntryKey, unusable?: EntryInfo): Promise<boolean> {
    const bound = (flight: Promise<Found>) => this.#line.inTime(whenEnded(flight))
    return (await this.#search(key, bound, always, unusable)) !== undefined
  }

  async copySpliced(key: EntryKey, patienceMs: number): Promise<boolean> {
    const { health, upstream } = this.parts
    const copy = async (): Promise<boolean> => {
      await health.checkUsable().catch(() => {}) // It has reported that.
      const found = upstream.isAria ? await this.#find(key) : undefined
      if (found instanceof Arrival && isSpliced(found.info)) await found.ended
      return found !== undefined
    }
    return within(patienceMs, copy(), () => true)
  }

  async copyAtLeisure(key: EntryKey): Promise<boolean> {
    return (await this.#search(key, whenEnded, always)) !== undefined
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
        const offer = (await reading)?.[at]
        return offer && inTurn.run(() => this.#receive(key, offer))
      })
    }
    return Promise.all(digests.map((digest) => this.copyAtLeisure(keyOf(digest))))
  }

  async idle(): Promise<void> {
    await Promise.all([...this.#flights.values()].map(whenEnded))
  }

  /** `bound` is for each wait for the upstream. Only with `isStillWanted` does it wait for a place. */
  async #search(
    key: EntryKey,
    bound: (flight: Promise<Found>) => Promise<Found>,
    isStillWanted?: () => Promise<boolean>,
    unusable?: EntryInfo,
  ): Promise<Found> {
    let found = await bound(this.#find(key, unusable))
    while (found instanceof Busy && isStillWanted) {
      const place = await this.#places.take(found.bytes)
      if (!(await isStillWanted().catch(() => false))) return void place?.leave()
      found = await bound(this.#find(key, unusable, place))
    }
    return found
  }

  /** It takes over `place`. */
  #find(key: EntryKey, unusable?: EntryInfo, place?: Place): Promise<Found> {
    const { store, health } = this.parts
    const fetch = async (): Promise<Found> => {
      await health.checkUsable()
      // The flight before this one may have ended since the caller looked.
      if (!unusable && (await store.stat([key]))[0]) return 'here'
      const busy = place ? undefined : await this.#busyIfLarge(key)
      if (busy) return busy
      const offer = await this.#line.ask(() =>
        this.#assembler.mayTry(key) ? this.contents.offerOrList(key) : this.contents.offer(key),
      )
      if (offer && unusable) await store.purge([{ key, info: unusable }]).catch(() => {})
      if (!offer || !('list' in offer)) return offer && this.#receive(key, offer, place)
      place?.leave()
      return this.#assemble(key, offer)
    }
    const running = this.#flights.get(packKey(key))
    const flight = running ?? this.#start(key, fetch)
    if (running) place?.leave()
    else if (place) void whenEnded(flight).then(place.leave)
    return flight
  }

  /** A download that had to be given up would only take the line from the others. */
  async #busyIfLarge(key: EntryKey): Promise<Busy | undefined> {
    if (!this.#places.isFull) return undefined
    const { logicalBytes = 0 } = (await this.parts.upstream.head(key).catch(() => undefined)) ?? {}
    return logicalBytes > FRAME_BYTES ? new Busy(this.#bytesFor(logicalBytes)) : undefined
  }

  #start(key: EntryKey, fetch: () => Promise<Found>): Promise<Found> {
    const packed = packKey(key)
    const forget = (): void => void this.#flights.delete(packed)
    const flight = fetch()
      .catch((error) => this.#warn(key, error))
      .then((found) => {
        if (found instanceof Arrival) void found.ended.then(forget)
        else forget()
        return found
      })
    this.#flights.set(packed, flight)
    return flight
  }

  /** If it fails later than at its start, those who read along go on with the whole blob. */
  async #assemble(key: EntryKey, { list, ...description }: ListOffer): Promise<Found> {
    const place = await this.#listPlaces.take(ARRIVAL_BYTES + 2 * list.bytes.length)
    if (!place) return undefined
    const upload = this.#assembler.uploadOf(key, list)
    const flight = this.#receive(key, { ...description, upload, close() {} }, place, list)
    void flight.then(whenEnded, () => {}).then(place.leave)
    return flight.catch(async () => {
      const whole = await this.contents.offer(key)
      return whole && this.#receive(key, whole)
    })
  }

  /** With `list`, the content is only verified, and the list is stored for it. */
  async #receive(key: EntryKey, offer: Offer, given?: Place, list?: ChunkList): Promise<Found> {
    const { store, marks, removals } = this.parts
    const limit = this.#limitFor(key)
    const { logicalBytes } = offer
    const reopen = () => this.#reopen(key)
    if (logicalBytes !== undefined && logicalBytes > limit.bytes) {
      offer.close()
      if (key.kind === 'ac') return undefined
      return new Arrival(marks.forCopy(logicalBytes, offer), async () => {}, reopen)
    }

    const { pieces, close } = await this.contents.checked(key, offer, limit)
    const info = marks.forCopy(Buffer.isBuffer(pieces) ? pieces.length : (logicalBytes ?? 0), offer)
    if (list) info.attributes = listAttributes(info.attributes, list)
    const keep = async (content: Pieces): Promise<void> => {
      const { writer, attributes } = info
      const isOpenEnded = logicalBytes === undefined
      const options = { writer, attributes, ifAbsent: true, isOpenEnded }
      const writing = list
        ? discard(content).then(() => store.writeList(key, list, options))
        : store.write(key, content, options)
      await writing
        .then(() => removals.settle(offered(key, offer)))
        .catch((error) => this.#warn(key, error))
      close()
    }
    if (Buffer.isBuffer(pieces)) return keep(pieces).then(() => ({ info, plain: pieces }))
    const bytes = this.#bytesFor(logicalBytes)
    const place = given ?? this.#places.tryTake(bytes)
    if (!place) {
      close()
      return new Busy(bytes)
    }
    place.work.onGiveWay = close
    const keepLarge = (content: Pieces) => keep(content).then(place.leave)
    // An answer to a client starts with its length.
    if (logicalBytes === undefined) return keepLarge(this.#line.carry(pieces)).then(() => 'here')
    return new Arrival(info, (watched) => keepLarge(watched(this.#line.carry(pieces))), reopen)
  }

  #bytesFor(logicalBytes = Infinity): number {
    return Math.min(ARRIVAL_BYTES, 2 * logicalBytes) + storeBytesFor(this.parts.store, logicalBytes)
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

  #warn(key: EntryKey, error: unknown): undefined {
    return this.parts.reports.warn(`cannot keep the upstream's ${describeKey(key)}`, error)
  }
}

async function whenEnded(flight: Found | Promise<Found>): Promise<Found> {
  const found = await flight
  if (found instanceof Arrival) await found.ended
  return found
}
