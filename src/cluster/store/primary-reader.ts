import { borrowFrom, pulled } from '../../concurrency/calls/pull.js'
import { undefinedIfCorrupt } from '../../errors.js'
import {
  type Entry,
  type EntryInfo,
  type EntryReader,
  entryOfFrames,
  type Form,
  PlainEntry,
  type StatOptions,
  statByKeys,
} from '../../store/entries.js'
import type { EntryKey } from '../../store/key.js'
import type { PullFrame, SentEntry, StoreCalls } from './store-calls.js'

/** Reads through the primary. */
export class PrimaryReader implements EntryReader {
  readonly epoch = undefined

  constructor(private readonly calls: StoreCalls) {}

  stat(keys: readonly EntryKey[], options?: StatOptions): Promise<(EntryInfo | undefined)[]> {
    return this.calls.stat(keys, options)
  }

  statBlobs(namespace: string, hashes: Buffer): Promise<(EntryInfo | undefined)[]> {
    return statByKeys(this, namespace, hashes)
  }

  /** It holds nothing. */
  spareMemory(): void {}

  async read(key: EntryKey, form: Form): Promise<Entry | undefined> {
    const answer = await borrowFrom<[SentEntry, PullFrame], SentEntry | undefined>((use) =>
      // A small entry's frames are read at once, and may be found damaged and removed.
      this.calls.read(key, form, use).catch(undefinedIfCorrupt),
    )
    if ('result' in answer) return answer.result && wholeEntry(answer.result)
    const [{ info, zstdBytes }, pull] = answer.loan
    return {
      info,
      zstdBytes,
      frames: (fromByte) => pulled(() => pull(fromByte)),
      close: answer.end,
    }
  }
}

function wholeEntry({ info, plain, zstdBytes, frames }: SentEntry): Entry {
  if (plain) return new PlainEntry(info, plain)
  return entryOfFrames(info, frames, zstdBytes)
}
