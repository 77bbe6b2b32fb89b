import type { Digest } from '../content/digest.js'
import type { EntryKey } from '../store/key.js'
import type { Pull } from '../store/remote/pull.js'
import type { EntryInfo } from '../store/store.js'

/** An entry of one frame. It has been verified, and was stored if there was room. */
export interface Whole {
  info: EntryInfo
  plain: Buffer
}

/**
 * What a worker asks of the upstream. The primary does it all, so that each entry is fetched once
 * and there is one queue. An upstream that fails has nothing, and none of these then throws.
 */
export interface UpstreamCalls {
  /** A large entry is not returned. It goes to `use`, and can be pulled until that resolves. */
  open(
    key: EntryKey,
    use: (info: EntryInfo, pull: Pull<Buffer>) => Promise<void>,
  ): Promise<Whole | 'here' | undefined>
  /** Resolves to whether the store may have it now. It replaces `unusable`, and nothing else. */
  copy(key: EntryKey, unusable?: EntryInfo): Promise<boolean>
  /** For keys of one kind and namespace, and at most BATCH_BLOBS. */
  stat(keys: readonly EntryKey[]): Promise<(EntryInfo | undefined)[]>
  /** Starts to copy those that are not here, each from the first namespace that has it. */
  prefetch(namespaces: readonly string[], digests: readonly Digest[]): Promise<void>
  /** For how many milliseconds more a marked entry may be served, or undefined if not even now. */
  recheck(key: EntryKey, info: EntryInfo): Promise<number | undefined>
  /** Runs a write, and queues its key if it resolves to true. It is told whether that will be so. */
  sendOn(
    key: EntryKey,
    fallbacks: readonly string[],
    write: (isSent: boolean) => Promise<boolean>,
  ): Promise<void>
  /** For a probe that has passed these servers: the status that refuses a loop, or too long a chain. */
  passOnProbe(via: readonly string[]): Promise<number | undefined>
}
