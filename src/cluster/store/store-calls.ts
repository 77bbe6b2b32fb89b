/** A store as the further workers call it. A function among the arguments lasts as long as the call. */

import { type Pull, pulled, pullOf } from '../../concurrency/calls/pull.js'
import type { Work } from '../../concurrency/sharing/work.js'
import { eachFrame, FRAME_BYTES, type Frame } from '../../content/frame.js'
import { kept } from '../../content/last-use.js'
import { recycle } from '../../runtime/buffers.js'
import type {
  Entries,
  Entry,
  EntryInfo,
  Form,
  Listed,
  Selection,
  StatOptions,
  WriteOptions,
} from '../../store/entries.js'
import { storeBytesFor } from '../../store/entries.js'
import type { EntryKey } from '../../store/key.js'
import { infoOf } from '../../store/record.js'
import type { StoreStatus } from '../../store/status.js'
import { lastWriter } from '../../store/writers.js'

export type StoreFacts = Pick<Entries, 'maxEntryBytes' | 'streamedWriteBytes'> &
  Pick<StoreStatus, 'fault'>

/** A small entry comes whole, as its content or as its frames. */
export interface SentEntry extends Pick<Entry, 'info' | 'plain' | 'zstdBytes'> {
  frames: Frame[]
}

/** Only the first call's `fromByte` counts. */
export type PullFrame = (fromByte: number) => ReturnType<Pull<Frame>>

export type StoreCalls = ReturnType<typeof storeCalls>

export interface Host {
  /** Runs a further worker's transfer once there is a descriptor for it, and so much memory. */
  host<Result>(
    credential: string,
    bytes: number,
    transfer: (work: Work) => Promise<Result>,
  ): Promise<Result>
}

/** The frame that is in use, and the next. */
const STREAM_BYTES = 2 * FRAME_BYTES

/** `budget` counts what is held here for a further worker's transfers. */
export function storeCalls(store: Entries, status: Pick<StoreStatus, 'fault'>, budget?: Host) {
  function hosted<Result>(
    credential: string,
    bytes: number,
    transfer: (work?: Work) => Promise<Result>,
  ): Promise<Result> {
    return budget ? budget.host(credential, bytes, transfer) : transfer()
  }

  return {
    async facts(): Promise<StoreFacts> {
      const { maxEntryBytes, streamedWriteBytes } = store
      return { maxEntryBytes, streamedWriteBytes, fault: status.fault }
    },

    async stat(keys: readonly EntryKey[], options?: StatOptions) {
      return (await store.stat(keys, options)).map(
        (info): EntryInfo | undefined => info && infoOf(info),
      )
    },

    /** A large entry is not returned. It goes to `use`, and is open until that resolves. */
    async read(
      key: EntryKey,
      form: Form,
      use: (entry: SentEntry, pull: PullFrame) => Promise<void>,
    ): Promise<SentEntry | undefined> {
      const entry = await store.read(key, form)
      if (!entry) return undefined
      const { info, plain, zstdBytes } = entry
      const sent: SentEntry = { info: infoOf(info), plain, zstdBytes, frames: [] }
      try {
        if (plain) return sent
        if (info.logicalBytes > FRAME_BYTES)
          return void (await hosted('', FRAME_BYTES, (work) =>
            lend(entry, work, (pull) => awaitWorker(work, () => use(sent, pull))),
          ))
        for await (const frame of eachFrame(entry.frames(0))) {
          sent.frames.push({ ...frame, zstd: kept(frame.zstd) })
        }
        return sent
      } finally {
        entry.close()
      }
    },

    write: (key: EntryKey, content: Buffer, options: WriteOptions) =>
      store.write(key, content, options),

    writeFrames: (key: EntryKey, frames: Frame | Pull<Frame>, options: WriteOptions) =>
      typeof frames === 'function'
        ? hosted(
            lastWriter(options.writer),
            STREAM_BYTES + storeBytesFor(store, options.declaredBytes),
            (work) =>
              store.writeFrames(
                key,
                pulled(() => awaitWorker(work, frames)),
                options,
              ),
          )
        : store.writeFrames(key, frames, options),

    delete: (key: EntryKey) => store.delete(key),

    async list(selection: Selection, use: (pull: Pull<Listed[]>) => Promise<void>): Promise<void> {
      const pages = pullOf(store.list(selection))
      await use(pages.pull).finally(pages.end)
    },

    purge: (entries: readonly Listed[]) => store.purge(entries),

    settle: async () => store.settle(),
  }
}

/** Waits for the further worker, whose client may stall. The work here then gives way by itself. */
function awaitWorker<Result>(work: Work | undefined, call: () => Promise<Result>): Promise<Result> {
  if (!work) return call()
  return new Promise((resolve, reject) => {
    if (work.interruption) throw work.interruption
    const forget = work.onInterruption(reject)
    work.stalledSinceMs = performance.now()
    const stop = (): void => {
      forget()
      work.stalledSinceMs = undefined
    }
    call().finally(stop).then(resolve, reject)
  })
}

async function lend(
  entry: Entry,
  work: Work | undefined,
  use: (pull: PullFrame) => Promise<void>,
): Promise<void> {
  let frames: ReturnType<typeof pullOf<Frame>> | undefined
  try {
    await use((fromByte) => {
      if (work) work.stalledSinceMs = performance.now()
      frames ??= pullOf(eachFrame(entry.frames(fromByte)), ({ zstd }) => recycle(zstd))
      return frames.pull()
    })
  } finally {
    frames?.end()
  }
}
