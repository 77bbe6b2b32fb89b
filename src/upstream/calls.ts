import type { Removal } from '../cache/removals/removal.js'
import type { Pull } from '../concurrency/calls/pull.js'
import type { Digest } from '../content/digest.js'
import type { EntryInfo, Listed } from '../store/entries.js'
import type { EntryKey } from '../store/key.js'
import type { Rights } from './wire/news.js'

/** An entry of one frame. It has been verified, and was stored if there was room. */
export interface Whole {
  info: EntryInfo
  plain: Buffer
}

/** For so long, all that the upstream has removed is gone here too, and these are the link's rights. */
export interface Assurance {
  ms: number
  rights: Rights | undefined
}

/**
 * What a worker asks of the upstream. The primary does it all, so that each entry is fetched once
 * and there is one queue. An upstream that fails has nothing, and none of these then throws.
 */
export interface UpstreamCalls {
  assure(): Promise<Assurance>
  /**
   * A large entry is not returned. It goes to `use`, and can be pulled until that resolves. If too
   * many are on their way it is `busy`, unless it can wait for its turn and ask `isStillWanted` then.
   */
  open(
    key: EntryKey,
    use: (info: EntryInfo, pull: Pull<Buffer>) => Promise<void>,
    isStillWanted?: () => Promise<boolean>,
  ): Promise<Whole | 'here' | 'busy' | undefined>
  /** Resolves to whether the store may have it now. It replaces `unusable`, and nothing else. */
  copy(key: EntryKey, unusable?: EntryInfo): Promise<boolean>
  /** `copy` for a blob, which waits only for one that is spliced there, and at most so long. */
  copySpliced(key: EntryKey, patienceMs: number): Promise<boolean>
  /** For keys of one kind and namespace, and at most BATCH_BLOBS. */
  stat(keys: readonly EntryKey[]): Promise<(EntryInfo | undefined)[]>
  /** Starts to copy those that are not here, each from the first namespace that has it. */
  prefetch(namespaces: readonly string[], digests: readonly Digest[]): Promise<void>
  /** For how many milliseconds more a marked entry may be served, or undefined if not even now. */
  recheck(key: EntryKey, info: EntryInfo): Promise<number | undefined>
  /** Runs a write. If that is told that it is due and resolves to true, its key is queued. */
  sendOn(
    key: EntryKey,
    fallbacks: readonly string[],
    write: (isDue: boolean) => Promise<boolean>,
    /** If it was first made at another server. */
    madeMs?: number,
  ): Promise<void>
  /** Before a purge deletes these: keeps them from returning. Resolves to how many remain there. */
  bar(removal: Removal, entries: readonly Listed[]): Promise<number>
  /** For a removal that is done here. Resolves to what its admin should know. */
  passOn(removal: Removal, leftCount: number): Promise<string>
  /** For a key that was deleted here just now. */
  passOnDeletes(key: EntryKey): Promise<void>
  /**
   * For a probe that has passed these servers: the status that refuses a loop, or too long a chain.
   * One that wants news waits until ours are no older than `max_age`.
   */
  passOnProbe(via: readonly string[], wantsNews: boolean): Promise<number | undefined>
}
