import type { Caller } from '../../cache/caller.js'
import type { CacheContext } from '../../cache/context.js'
import type { Download, Span, Wanted } from '../../cache/download.js'
import { borrowFrom, type Pull, pulled } from '../../concurrency/calls/pull.js'
import { isCacheError } from '../../errors.js'
import { type EntryInfo, PlainEntry } from '../../store/entries.js'
import type { EntryKey } from '../../store/key.js'
import type { UpstreamCalls } from '../calls.js'
import type { Marks } from '../marks.js'
import type { Freshness } from './freshness.js'

type Opened = Awaited<ReturnType<UpstreamCalls['open']>>

/** The steps through to the upstream that every kind of entry has. */
export class Through {
  constructor(
    readonly calls: UpstreamCalls,
    readonly marks: Marks,
    readonly freshness: Freshness,
    readonly context: CacheContext,
    private readonly sendsWrites: boolean,
  ) {}

  /** `here` is for an entry that has turned up in the store meanwhile. */
  async download(
    caller: Caller,
    key: EntryKey,
    wanted: Wanted,
  ): Promise<Download | 'here' | undefined> {
    const { calls, context } = this
    const { work } = caller
    const open = (isStillWanted?: () => Promise<boolean>) =>
      borrowFrom<[EntryInfo, Pull<Buffer>], Opened>((use) => calls.open(key, use, isStillWanted))
    const send = async (opened: Awaited<ReturnType<typeof open>>) => {
      if ('result' in opened) {
        const { result } = opened
        if (typeof result !== 'object') return result
        return context.transfers.send(work, new PlainEntry(result.info, result.plain), wanted)
      }
      const [info, pull] = opened.loan
      const decoded = (start: number, end: number) => partOf(pulled(pull), { start, end })
      return context.transfers
        .send(work, { info, decoded, close: opened.end }, wanted)
        .catch((error) => {
          if (!isCacheError(error, 'unavailable') || work.interruption) throw error
          return undefined
        })
    }
    const atOnce = await context.transfers.lookUp(work, async () => send(await open()))
    if (atOnce !== 'busy') return atOnce

    // It waits without room, which the downloads ahead of it need.
    const endWait = work.queue()
    const opened = await open(async () => !work.interruption).finally(endWait)
    const inTurn = await send(opened)
    return inTurn === 'busy' ? undefined : inTurn
  }

  /** Runs a write with the caller that marks it. It is queued if it resolves to true. */
  async write(
    caller: Caller,
    key: EntryKey,
    write: (caller: Caller) => Promise<boolean>,
  ): Promise<void> {
    const { calls, marks, freshness, sendsWrites } = this
    await freshness.assure()
    const marking = (isDue: boolean): Promise<boolean> => {
      // What a client has written is ours from now on, and no longer only a copy.
      const renews = (stored: EntryInfo): boolean =>
        isDue
          ? key.kind !== 'cas' || marks.of(key, stored) !== 'due'
          : marks.of(key, stored) === 'fetched'
      const attributes = isDue ? marks.forWrite(key.kind, caller.attributes) : caller.attributes
      return write({ ...caller, attributes, renews })
    }
    await (sendsWrites
      ? calls.sendOn(key, caller.fallbacks, marking, caller.firstWrittenMs)
      : marking(false))
  }

  /** Resolves to whether either side had it. */
  async delete(key: EntryKey, deleteHere: () => Promise<boolean>): Promise<boolean> {
    const { calls, context, freshness } = this
    await freshness.assure()
    const [here] = await context.store.stat([key])
    const [there] = here ? [] : await calls.stat([key])
    const wasHere = await deleteHere()
    await calls.passOnDeletes(key)
    return wasHere || there !== undefined
  }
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
