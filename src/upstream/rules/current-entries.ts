import type { Entry, EntryInfo, EntryStore, Form, StatOptions } from '../../store/entries.js'
import type { EntryKey } from '../../store/key.js'
import type { Freshness } from './freshness.js'

/** More than the epochs that a store goes through. */
const GENERATION_EPOCHS = 2 ** 40

/**
 * The store without the blobs and values that may no longer be served. Results are checked by
 * ThroughResults, since a recent hit does not come from the store.
 */
export class CurrentEntries implements EntryStore {
  constructor(
    private readonly store: EntryStore,
    private readonly freshness: Freshness,
  ) {}

  get epoch(): number | undefined {
    const { epoch } = this.store
    return epoch === undefined ? undefined : epoch + this.freshness.generation * GENERATION_EPOCHS
  }

  get maxEntryBytes(): number {
    return this.store.maxEntryBytes
  }

  get streamedWriteBytes(): number | undefined {
    return this.store.streamedWriteBytes
  }

  stat(keys: readonly EntryKey[], options?: StatOptions): Promise<(EntryInfo | undefined)[]> {
    const found = this.store.stat(keys, options)
    if (!keys.some((key) => this.#needsCheck(key))) return found
    const checked = async (info: EntryInfo | undefined, at: number) =>
      info && (await this.freshness.isCurrent(keys[at] as EntryKey, info)) ? info : undefined
    return found.then((infos) => Promise.all(infos.map(checked)))
  }

  read(key: EntryKey, form: Form): Promise<Entry | undefined> {
    const found = this.store.read(key, form)
    if (!this.#needsCheck(key)) return found
    return found.then(async (entry) =>
      !entry || (await this.freshness.isCurrent(key, entry.info)) ? entry : void entry.close(),
    )
  }

  /** Where blobs need a check, so do their keys. */
  get statBlobs(): EntryStore['statBlobs'] {
    return this.freshness.isLimited ? undefined : this.store.statBlobs?.bind(this.store)
  }

  write: EntryStore['write'] = (...args) => this.store.write(...args)
  writeFrames: EntryStore['writeFrames'] = (...args) => this.store.writeFrames(...args)
  delete: EntryStore['delete'] = (key) => this.store.delete(key)
  list: EntryStore['list'] = (selection) => this.store.list(selection)
  purge: EntryStore['purge'] = (entries) => this.store.purge(entries)
  settle = () => this.store.settle?.()
  spareMemory = (isOn: boolean) => this.store.spareMemory?.(isOn)

  #needsCheck({ kind }: EntryKey): boolean {
    return kind === 'cas' ? this.freshness.isLimited : kind !== 'ac'
  }
}
