import { CacheError, isCacheError } from '../../../errors.js'
import type { Entry, EntryInfo, EntryReader, Form, StatOptions } from '../../entries.js'
import { type EntryKey, type PackedKey, packBlobKeys, packKey, unpackKey } from '../../key.js'
import { type IndexEntry, OWN_FILE } from '../format/index-entry.js'
import type { RecordReader } from './record-reader.js'

type Found = (IndexEntry | undefined)[]

/** All that differs between the primary, a further worker and a store on a read-only volume. */
export interface ReadRole {
  readonly records: RecordReader
  /** Whether the index may name records that have been replaced, so that `stat` must read each. */
  readonly doubtsIndex: boolean
  /** Answers every call that fails here, also for a damaged record. */
  readonly fallback: EntryReader | undefined
  /** Set while lookups should wait, as for the folder to be mended. */
  pause(): Promise<unknown> | undefined
  /** Looks a key up, and counts the use. */
  use(key: PackedKey): IndexEntry | undefined
  /**
   * An entry is called present only once eviction knows to spare it. Undefined if it knows of all
   * these, and otherwise what is left of them once it does.
   */
  spare(keys: readonly PackedKey[], found: Found): Promise<Found> | undefined
  /** Has a record that seems damaged removed. Resolves to the key's record from then on. */
  discard(key: PackedKey, damaged: IndexEntry, detail: string): Promise<IndexEntry | undefined>
}

/** The read path of a disk store. */
export abstract class DiskReader implements EntryReader {
  abstract readonly epoch: number | undefined
  /** It may be another after a pause. */
  protected abstract role: ReadRole

  stat(keys: readonly EntryKey[], options?: StatOptions): Promise<(EntryInfo | undefined)[]> {
    return this.#stat(keys.map(packKey), options)
  }

  statBlobs(namespace: string, hashes: Buffer): Promise<(EntryInfo | undefined)[]> {
    return this.#stat(packBlobKeys(namespace, hashes))
  }

  async read(entryKey: EntryKey, form: Form, wholeBytes?: number): Promise<Entry | undefined> {
    const pause = this.role.pause()
    if (pause) await pause
    const { role } = this
    const { records } = role
    const key = packKey(entryKey)
    try {
      for (let entry = role.use(key); entry; ) {
        try {
          return (
            records.recall(entry, form) ??
            (await records.read(key, entry, form, role.discard, wholeBytes))
          )
        } catch (error) {
          entry = await nextToTry(role, key, entry, error)
        }
      }
      return undefined
    } catch (error) {
      return fallbackFor(role, error).read(entryKey, form)
    }
  }

  spareMemory(isOn: boolean): void {
    this.role.records.spareMemory(isOn)
  }

  async #stat(keys: PackedKey[], options?: StatOptions): Promise<(EntryInfo | undefined)[]> {
    const pause = this.role.pause()
    if (pause) await pause
    const { role } = this
    try {
      let found = keys.map(role.use)
      const sparing = role.spare(keys, found)
      if (sparing) found = await sparing
      // A blob file can vanish without the store's doing, so the index's word is never enough for one.
      const needsCheck = options?.verify || role.doubtsIndex ? isThere : isBlobFile
      if (found.some(needsCheck)) await checkAll(role, keys, found, needsCheck, options)
      return found
    } catch (error) {
      return fallbackFor(role, error).stat(keys.map(unpackKey), options)
    }
  }
}

const isThere = (entry: IndexEntry | undefined): boolean => entry !== undefined
const isBlobFile = (entry: IndexEntry | undefined): boolean => entry?.offset === OWN_FILE

/** Leaves in `found` only records that have passed their check. */
async function checkAll(
  role: ReadRole,
  keys: readonly PackedKey[],
  found: Found,
  needsCheck: (entry: IndexEntry | undefined) => boolean,
  options: StatOptions | undefined,
): Promise<void> {
  const check = async (key: PackedKey, at: number): Promise<void> => {
    for (let entry = found[at]; entry; entry = found[at]) {
      try {
        return await role.records.check(key, entry, options)
      } catch (error) {
        found[at] = await nextToTry(role, key, entry, error)
      }
    }
  }
  const checks: Promise<void>[] = []
  for (const [at, key] of keys.entries()) {
    // Any number of records may be read then, and must not all be in memory at once.
    if (role.doubtsIndex) await check(key, at)
    else if (needsCheck(found[at])) checks.push(check(key, at))
  }
  await Promise.all(checks)
}

/** A record that was moved, replaced or evicted just now looks damaged too, so there may be another. */
function nextToTry(role: ReadRole, key: PackedKey, failed: IndexEntry, error: unknown) {
  if (role.fallback || !isCacheError(error, 'corrupt')) throw error
  return role.discard(key, failed, error.message)
}

function fallbackFor({ fallback }: ReadRole, error: unknown): EntryReader {
  if (!fallback || !(error instanceof CacheError)) throw error
  return fallback
}
