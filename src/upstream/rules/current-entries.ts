import type { Entries, Entry, EntryInfo, Form, StatOptions } from '../../store/entries.js'
import { statByKeys } from '../../store/entries.js'
import type { EntryKey } from '../../store/key.js'
import type { Freshness } from './freshness.js'

/** More than the epochs that a store goes through. */
const GENERATION_EPOCHS = 2 ** 40

/**
 * The store without the blobs and values that may no longer be served. Results are checked by
 * ThroughResults, since a recent hit does not come from the store.
 */
export class CurrentEntries implements Entries {
  constructor(
    private readonly store: Entries,
    private readonly freshness: Freshness,
  ) {}

  get epoch(): number | undefined {
    const { epoch } = this.store
    return epoch === undefined ? undefined : epoch + this.freshness.generation * GENERATION_EPOCHS
  }

  get maxEntryBytes(): number {
    return this.store.maxEntryBytes
  }

  get streamedWriteBytes(): number {
    return this.store.streamedWriteBytes
  }

  stat(keys: readonly EntryKey[], options?: StatOptions): Promise<(EntryInfo | undefined)[]> {
    const found = this.store.stat(keys, options)
    if (!keys.some((key) => this.#needsCheck(key))) return found
    const checked = async (info: EntryInfo | undefined, at: number) =>
      info && (await this.freshness.isCurrent(keys[at] as EntryKey, info)) ? info : undefined
    return found.then((infos) => Promise.all(infos.map(checked)))
  }

  read(key: EntryKey, form: Form, wholeBytes?: number): Promise<Entry | undefined> {
    const found = this.store.read(key, form, wholeBytes)
    if (!this.#needsCheck(key)) return found
    return found.then(async (entry) =>
      !entry || (await this.freshness.isCurrent(key, entry.info)) ? entry : void entry.close(),
    )
  }

  /** Where blobs need a check, so do their keys. */
  statBlobs(namespace: string, hashes: Buffer): Promise<(EntryInfo | undefined)[]> {
    if (this.freshness.isLimited) return statByKeys(this, namespace, hashes)
    return this.store.statBlobs(namespace, hashes)
  }

  write: Entries['write'] = (...args) => this.store.write(...args)
  writeFrames: Entries['writeFrames'] = (...args) => this.store.writeFrames(...args)
  delete: Entries['delete'] = (key) => this.store.delete(key)
  list: Entries['list'] = (selection) => this.store.list(selection)
  purge: Entries['purge'] = (entries) => this.store.purge(entries)
  settle = () => this.store.settle()
  spareMemory = (isOn: boolean) => this.store.spareMemory(isOn)

  #needsCheck({ kind }: EntryKey): boolean {
    return kind === 'cas' ? this.freshness.isLimited : kind !== 'ac'
  }
}
