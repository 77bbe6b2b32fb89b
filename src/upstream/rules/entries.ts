import { LRUCache } from 'lru-cache'
import { pacedRuns } from '../../concurrency/pacing.js'
import { type Digest, isHash } from '../../content/digest.js'
import { isCacheError } from '../../errors.js'
import { type EntryKey, type Kind, packKey } from '../../store/key.js'
import { borrowFrom, type Pull, pulled } from '../../store/remote/pull.js'
import { type EntryInfo, type EntryReader, PlainEntry } from '../../store/store.js'
import { BATCH_BLOBS } from '../wire/headers.js'
import type { Caller } from '../../cache/caller.js'
import type { Download, Span, Wanted } from '../../cache/download.js'
import { findFirst, statFirst } from '../../cache/fallbacks.js'
import type { Transfers } from '../../cache/transfers.js'
import { isMarked } from '../marks.js'
import type { UpstreamCalls, Whole } from '../calls.js'

const REMEMBERED_CHECKS = 50_000

export interface UpstreamUse {
  calls: UpstreamCalls
  maxAgeMs: number
  sendsWrites: boolean
}

/** The upstream, as a worker's cache rules use it: after all the caller's namespaces here. */
export class UpstreamTier {
  /** The store, without the results and values that the upstream no longer has. */
  readonly here: Pick<EntryReader, 'stat' | 'read'>
  readonly calls: UpstreamCalls
  readonly #checks = new LRUCache<string, { writtenMs: number; untilMs: number }>({
    max: REMEMBERED_CHECKS,
  })

  constructor(
    private readonly use: UpstreamUse,
    store: EntryReader,
    private readonly transfers: Transfers,
  ) {
    this.calls = use.calls
    this.here = {
      stat: async (keys) => {
        const checked = (await store.stat(keys)).map(async (info, at) =>
          info && (await this.isCurrent(keys[at] as EntryKey, info)) ? info : undefined,
        )
        return Promise.all(checked)
      },
      read: async (key, form) => {
        const entry = await store.read(key, form)
        if (!entry || (await this.isCurrent(key, entry.info))) return entry
        return void entry.close()
      },
    }
  }

  /** Whether a result or value that is here may be served. It returns a promise only to ask. */
  isCurrent(key: EntryKey, info: EntryInfo): boolean | Promise<boolean> {
    const { writtenMs } = info
    if (!isMarked(info) || Math.abs(Date.now() - writtenMs) < this.use.maxAgeMs) return true
    const packed = packKey(key)
    const check = this.#checks.get(packed)
    const nowMs = performance.now()
    if (check?.writtenMs === writtenMs && nowMs < check.untilMs) return true
    const { logicalBytes, writer, attributes } = info
    return this.calls.recheck(key, { logicalBytes, writer, writtenMs, attributes }).then(
      (freshMs) => {
        if (freshMs !== undefined) this.#checks.set(packed, { writtenMs, untilMs: nowMs + freshMs })
        return freshMs !== undefined
      },
      () => false, // The primary has ended.
    )
  }

  /** `readHere` is for an entry that has turned up in the store meanwhile. */
  download(
    caller: Caller,
    kind: Kind,
    name: string,
    wanted: Wanted,
    readHere: (key: EntryKey) => Promise<Download | undefined>,
  ): Promise<Download | undefined> {
    return findFirst(caller, kind, name, async (key) => {
      const opened = await borrowFrom<[EntryInfo, Pull<Buffer>], Whole | 'here' | undefined>(
        (use) => this.calls.open(key, use),
      )
      if ('result' in opened) {
        const { result } = opened
        if (result === 'here') return readHere(key)
        return (
          result &&
          this.transfers.send(caller.work, new PlainEntry(result.info, result.plain), wanted)
        )
      }
      const [info, pull] = opened.loan
      const decoded = (start: number, end: number) => partOf(pulled(pull), { start, end })
      return this.transfers
        .send(caller.work, { info, decoded, close: opened.end }, wanted)
        .catch((error) => {
          if (!isCacheError(error, 'unavailable')) throw error
          return undefined
        })
    })
  }

  /** Fills the gaps in what the store has said of these names. */
  async statAbsent(
    caller: Caller,
    kind: Kind,
    names: readonly string[],
    infos: readonly (EntryInfo | undefined)[],
  ): Promise<(EntryInfo | undefined)[]> {
    const asked = names.filter((_, at) => !infos[at])
    const found = (
      asked.length > 0 ? await statFirst(this.calls, caller, kind, asked) : []
    ).values()
    return infos.map((info) => info ?? found.next().value)
  }

  /** Those of the digests that the upstream lacks. */
  async missing<Item extends Digest>(caller: Caller, digests: readonly Item[]): Promise<Item[]> {
    const there = new Set<Item>()
    for await (const run of pacedRuns(digests, BATCH_BLOBS)) {
      const asked = run.filter(({ hash }) => isHash(hash))
      const hashes = asked.map(({ hash }) => hash)
      const infos = await statFirst(this.calls, caller, 'cas', hashes)
      for (const [at, one] of asked.entries())
        if (infos[at]?.logicalBytes === one.sizeBytes) there.add(one)
    }
    return digests.filter((digest) => !there.has(digest))
  }

  prefetch({ namespace, fallbacks }: Caller, digests: readonly Digest[]): Promise<void> {
    return this.calls.prefetch([namespace, ...fallbacks], digests)
  }

  get sendsWrites(): boolean {
    return this.use.sendsWrites
  }
}

/** Runs a write. Where writes go upstream, its key is then queued if it resolves to true. */
export function writeThrough(
  upstream: UpstreamTier | undefined,
  { fallbacks }: Caller,
  key: EntryKey,
  write: (isSent: boolean) => Promise<boolean>,
): Promise<unknown> {
  return upstream?.sendsWrites ? upstream.calls.sendOn(key, fallbacks, write) : write(false)
}

/** Its last bytes wait for the end of the whole, which is when that has been verified. */
async function* partOf(
  pieces: AsyncIterable<Buffer>,
  { start, end }: Span,
): AsyncGenerator<Buffer> {
  let offset = 0
  let last: Buffer | undefined
  for await (const piece of pieces) {
    const part = piece.subarray(Math.max(0, start - offset), Math.max(0, end - offset))
    offset += piece.length
    if (part.length === 0) continue
    if (offset >= end) last = part
    else yield part
  }
  if (last) yield last
}
