import { yieldIfBusy } from '../concurrency/pacing.js'
import { type Digest, type DigestFunction, isEmptyHash, isHash } from '../content/digest.js'
import type { DigestList } from '../content/digest-list.js'
import { discard, type Pieces } from '../content/pieces.js'
import type { Upload } from '../content/upload.js'
import { CacheError, isCacheError } from '../errors.js'
import { type EntryInfo, PlainEntry } from '../store/entries.js'
import type { EntryKey } from '../store/key.js'
import { type Caller, keyFor } from './caller.js'
import { type CacheContext, counted, writeOptions } from './context.js'
import { type Download, formFor, type Wanted } from './download.js'
import { findFirst, statFirst } from './fallbacks.js'
import { FoundBlobs } from './found-blobs.js'
import { type HeldEntry, holdEntry } from './held-entries.js'
import { deleteEntry, unlessRemoved } from './removals/removing.js'
import { Verifier } from './verifier.js'

const EMPTY_INFO: EntryInfo = { logicalBytes: 0, writer: '', writtenMs: 0 }
const EMPTY_BLOB = new PlainEntry(EMPTY_INFO, Buffer.alloc(0))
/** Blobs looked up in one call to the store. */
export const BATCH_KEYS = 500

/** What a walk over a result's blobs needs. */
export interface BlobSource extends Pick<Blobs, 'hold'> {
  missing(caller: Caller, digests: readonly Digest[]): Promise<Digest[]>
}

export type Blobs = Pick<StoredBlobs, keyof StoredBlobs>

/** The content-addressed store: a blob is kept only under a hash of its bytes. */
export class StoredBlobs {
  readonly #verifier: Verifier
  readonly #found: FoundBlobs

  constructor(private readonly context: CacheContext) {
    this.#verifier = new Verifier(context.digests)
    this.#found = new FoundBlobs(context.store)
  }

  /** The largest blob that is accepted now. */
  maxBytesIn(namespace: string): number {
    return this.context.blobLimit(namespace).bytes
  }

  async get(caller: Caller, hash: string, wanted: Wanted): Promise<Download | undefined> {
    const { store, transfers } = this.context
    const read = async (key: EntryKey): Promise<Download | undefined> => {
      const entry = isEmptyHash(hash) ? EMPTY_BLOB : await store.read(key, formFor(wanted))
      return entry && transfers.send(caller.work, entry, wanted)
    }
    const download = await transfers.lookUp(caller.work, () => findFirst(caller, 'cas', hash, read))
    return counted(this.context, caller, 'cas', download)
  }

  async head(caller: Caller, hash: string): Promise<EntryInfo | undefined> {
    const [info] = isEmptyHash(hash) ? [EMPTY_INFO] : await this.describe(caller, [hash])
    return counted(this.context, caller, 'cas', info)
  }

  /** Like `head` for a batch, without counting hits and misses. */
  async describe(caller: Caller, hashes: readonly string[]): Promise<(EntryInfo | undefined)[]> {
    const stored = await statFirst(this.context.store, caller, 'cas', hashes)
    return hashes.map((hash, at) => (isEmptyHash(hash) ? EMPTY_INFO : stored[at]))
  }

  /** The digests for which there is no blob of that size. It counts as a use of the others. */
  async missing<Item extends Digest>(caller: Caller, digests: readonly Item[]): Promise<Item[]> {
    const missing: Item[] = []
    for (let at = 0; at < digests.length; at += BATCH_KEYS) {
      if (at > 0) await yieldIfBusy()
      const batch = digests
        .slice(at, at + BATCH_KEYS)
        .filter(({ hash, sizeBytes }) => sizeBytes !== 0 || !isEmptyHash(hash))
      const hashes = batch.map(({ hash }) => hash)
      const infos = await statFirst(this.context.store, caller, 'cas', hashes)
      missing.push(...batch.filter(({ sizeBytes }, n) => infos[n]?.logicalBytes !== sizeBytes))
    }
    return missing
  }

  /** Whether an upload of it can be answered as done. */
  async isStored(caller: Caller, digest: Digest): Promise<boolean> {
    const { store } = this.context
    if (isEmptyHash(digest.hash)) return digest.sizeBytes === 0
    const [info] = await store.stat([keyFor(caller, 'cas', digest.hash)])
    if (info?.logicalBytes !== digest.sizeBytes || caller.renews?.(info)) return false
    await store.settle()
    return true
  }

  /** `missing` for a list of at most BATCH_KEYS: whether each one is. */
  async areMissing(caller: Caller, digests: DigestList): Promise<boolean[]> {
    const areStored = await this.#found.areStored(caller.namespace, digests)
    const isSettled = caller.fallbacks.length === 0
    const open: (Digest & { at: number })[] = []
    const areMissing = digests.sizes.map((sizeBytes, at) => {
      if (areStored[at]) return false
      if (isSettled && sizeBytes > 0) return true
      open.push({ ...digests.at(at), at })
      return false
    })
    for (const { at } of await this.missing(caller, open)) areMissing[at] = true
    return areMissing
  }

  /** A blob in memory, unless it is missing or over `maxBytes`. It is not counted as a lookup. */
  async hold(caller: Caller, digest: Digest, maxBytes: number): Promise<HeldEntry | undefined> {
    const { context } = this
    const { hash, sizeBytes } = digest
    if (sizeBytes > maxBytes || !isHash(hash)) return undefined
    if (isEmptyHash(hash)) return sizeBytes === 0 ? EMPTY_BLOB : undefined
    const hold = async (key: EntryKey): Promise<HeldEntry | undefined> => {
      const [info] = await context.store.stat([key])
      if (info?.logicalBytes !== sizeBytes) return undefined
      return holdEntry(context, caller.work, key, maxBytes)
    }
    return findFirst(caller, 'cas', hash, hold)
  }

  /** Without `digestFunction`, any of the configured ones may match. */
  async put(
    caller: Caller,
    hash: string,
    upload: Upload,
    digestFunction?: DigestFunction,
  ): Promise<void> {
    const { transfers, blobLimit, events } = this.context
    const key = keyFor(caller, 'cas', hash)
    const receive = () =>
      transfers.receive(caller.work, upload, blobLimit(caller.namespace), (content) =>
        this.#keep(caller, key, content, upload, digestFunction),
      )
    try {
      await unlessRemoved(this.context, caller, key, receive)
    } catch (error) {
      if (isCacheError(error, 'digest-mismatch')) events.digestMismatch()
      throw error
    }
  }

  async delete(caller: Caller, hash: string): Promise<boolean> {
    return isEmptyHash(hash) || deleteEntry(this.context, keyFor(caller, 'cas', hash))
  }

  async #keep(
    caller: Caller,
    key: EntryKey,
    content: Pieces,
    upload: Upload,
    digestFunction: DigestFunction | undefined,
  ): Promise<void> {
    const { store, codec } = this.context
    const known = async (verify: boolean): Promise<EntryInfo | undefined> =>
      isEmptyHash(key.name) ? EMPTY_INFO : (await store.stat([key], { verify }))[0]
    // A stream is not read by this, so it may yet be verified in another way.
    const verified = this.#verifier.verified(content, key.name, digestFunction)

    // Bazel uploads without asking first. A blob that we hold is only checked against its hash.
    const stored = await known(true)
    if (!stored || (stored !== EMPTY_INFO && caller.renews?.(stored))) {
      const options = { ...writeOptions(caller, upload), ifAbsent: !stored }
      if (Buffer.isBuffer(content) || digestFunction) {
        await store.write(key, verified, options)
      } else {
        const { frames, onReadBack } = this.#verifier.verifiedFrames(content, key.name, codec)
        await store.writeFrames(key, frames, { ...options, onReadBack })
      }
      return
    }
    if (!Buffer.isBuffer(verified)) {
      await discard(verified)
      if (!(await known(false))) {
        throw new CacheError('unavailable', 'the blob was evicted during its upload: send it again')
      }
    }
    await store.settle()
  }
}
