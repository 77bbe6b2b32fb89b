import { mayBeResult } from '../content/action-result.js'
import { piecesOf } from '../content/pieces.js'
import type { ResultSummary } from '../content/result-tasks.js'
import { isRewritableKey } from '../content/rewritable-key.js'
import type { Upload } from '../content/upload.js'
import { CacheError } from '../errors.js'
import type { EntryKey } from '../store/key.js'
import { type Entry, type EntryInfo, PlainEntry } from '../store/store.js'
import type { Blobs } from './blobs.js'
import { type Caller, keyFor } from './caller.js'
import { firstStays } from './conflicts.js'
import { type CacheContext, counted, smallerLimit } from './context.js'
import { MAX_TREE_BYTES } from './directory-walk.js'
import { type Download, formFor, type Wanted } from './download.js'
import type { Hit } from './recent-hits.js'
import { DECODED_FACTOR, VALUE_LIMIT } from './result-checker.js'
import { ResultFinder } from '../upstream/rules/results.js'
import { asSent, isMarked } from '../upstream/marks.js'
import { type UpstreamTier, writeThrough } from '../upstream/rules/entries.js'

/** The action cache: results that are hits only while complete, and the policy for conflicts. */
export class Results {
  readonly #finder: ResultFinder

  constructor(
    private readonly context: CacheContext,
    blobs: Blobs,
    private readonly upstream: UpstreamTier | undefined,
  ) {
    this.#finder = new ResultFinder(context, blobs, upstream)
  }

  async get(caller: Caller, hash: string, wanted: Wanted): Promise<Download | undefined> {
    const stored = await this.#serve(caller, hash, wanted)
    return stored && this.context.transfers.send(caller.work, stored.entry, wanted)
  }

  /** Like `get`, with a result that is stored as protobuf turned into proto3 JSON. */
  async getJson(
    caller: Caller,
    hash: string,
    wanted: Wanted,
  ): Promise<(Download & { isJson: boolean }) | undefined> {
    const stored = await this.#serve(caller, hash)
    if (!stored) return undefined
    const { entry, gist } = stored
    let sent: Entry = entry
    if (gist?.format === 'protobuf') {
      try {
        const decodedBytes = DECODED_FACTOR * entry.plain.length
        await caller.work.take(decodedBytes)
        const { json } = await this.context.resultTasks.run('toJson', entry.plain)
        caller.work.giveBack(decodedBytes)
        caller.work.add(json.length)
        sent = new PlainEntry({ ...entry.info, logicalBytes: json.length }, json)
      } finally {
        entry.close()
      }
    }
    const download = await this.context.transfers.send(caller.work, sent, { span: wanted.span })
    return download && { ...download, isJson: gist !== undefined }
  }

  /** A result in either stored form, as protobuf. An opaque value is a miss here. */
  async getEncoded(caller: Caller, hash: string): Promise<Buffer | undefined> {
    const stored = await this.#serve(caller, hash)
    return stored && this.#encoded(stored)
  }

  async head(caller: Caller, hash: string): Promise<EntryInfo | undefined> {
    const stored = await this.#lookUp(caller, hash)
    stored?.entry.close()
    return stored?.entry.info
  }

  /** `arrivedMs` is for a result that first arrived somewhere else, so that it is no rebuild here. */
  async put(caller: Caller, hash: string, upload: Upload, arrivedMs = Date.now()): Promise<void> {
    const kept = await this.#receive(caller, hash, upload, arrivedMs)
    kept?.entry.close()
  }

  /** Like `put`. If an earlier result stays in its place, it resolves to that, as protobuf. */
  async putOrGet(caller: Caller, hash: string, upload: Upload): Promise<Buffer | undefined> {
    const kept = await this.#receive(caller, hash, upload, Date.now())
    return kept && this.#encoded(kept)
  }

  delete(caller: Caller, hash: string): Promise<boolean> {
    return this.context.store.delete(keyFor(caller, 'ac', hash))
  }

  /** What is stored here under a key, complete or not. It is not counted as a lookup. */
  async stored(
    caller: Caller,
    key: EntryKey,
  ): Promise<{ info: EntryInfo; value: Buffer; isComplete: boolean } | undefined> {
    const found = await this.#finder.readHere(caller, key)
    found?.entry.close()
    return (
      found && { info: found.entry.info, value: found.entry.plain, isComplete: found.isComplete }
    )
  }

  /** Closes the entry. */
  async #encoded({ entry, gist }: Hit): Promise<Buffer | undefined> {
    try {
      if (gist?.format !== 'json') return gist && entry.plain
      return (await this.context.resultTasks.run('toProtobuf', entry.plain)).encoded
    } finally {
      entry.close()
    }
  }

  /** A lookup whose hit spares the client the action. */
  async #serve(caller: Caller, hash: string, wanted?: Wanted): Promise<Hit | undefined> {
    const stored = await this.#lookUp(caller, hash, wanted)
    if (caller.counts !== 'never') this.context.events.savedTime(caller, stored?.gist?.durationMs)
    return stored
  }

  async #lookUp(caller: Caller, hash: string, wanted: Wanted = {}): Promise<Hit | undefined> {
    const hit = await this.#finder.find(caller, hash, formFor(wanted))
    return counted(this.context, caller, 'ac', hit)
  }

  /** Resolves to the earlier value if that is kept, and the caller must close it. */
  #receive(
    caller: Caller,
    hash: string,
    upload: Upload,
    arrivedMs: number,
  ): Promise<Hit | undefined> {
    const { transfers, blobLimit } = this.context
    const limit = smallerLimit(VALUE_LIMIT, blobLimit(caller.namespace))
    const key = keyFor(caller, 'ac', hash)
    return transfers.receiveWhole(caller.work, upload, limit, async (value) => {
      // This removes an earlier one that the upstream has lost, which would otherwise stay.
      if (this.upstream) await this.upstream.here.stat([key])
      let kept: Hit | undefined
      await writeThrough(this.upstream, caller, key, async (isSent) => {
        kept = await this.#keep(caller, key, value, arrivedMs, isSent ? asSent() : undefined)
        return !kept || kept.entry.plain.equals(value)
      })
      return kept
    })
  }

  async #keep(
    caller: Caller,
    key: EntryKey,
    value: Buffer,
    arrivedMs: number,
    attributes: string | undefined,
  ): Promise<Hit | undefined> {
    const { store, resultTasks } = this.context
    const summary = mayBeResult(value) ? await resultTasks.run('summarize', value) : undefined
    if (summary) checkTreeSizes(summary)
    const write = async (ifAbsent: boolean, writer = caller.name): Promise<boolean> =>
      store.write(key, await piecesOf(value), { writer, attributes, ifAbsent })
    if (await write(!isRewritableKey(key.name))) return undefined

    // In turn, so that of two results that would replace an incomplete one, the second meets the
    // first.
    const endWait = caller.work.queue()
    return this.context.inTurn(`${key.namespace}/${key.name}`, async () => {
      endWait()
      const first = await this.#finder.read(caller, key, 'plain')
      let stays = false
      try {
        if (first?.isComplete) {
          const { plain, info } = first.entry
          const earlier = {
            value: plain,
            gist: first.gist,
            writer: info.writer,
            timeMs: info.writtenMs,
          }
          const later = { value, gist: summary?.gist, writer: caller.name, timeMs: arrivedMs }
          const isFirst = await firstStays(this.context, key, earlier, later)
          // It is about to be sent, so it needs its mark.
          if (isFirst && attributes && !isMarked(info) && plain.equals(value))
            await write(false, info.writer)
          stays = isFirst
        }
      } finally {
        if (!stays) first?.entry.close()
      }
      if (stays) return first
      await write(false)
      return undefined
    })
  }
}

function checkTreeSizes({ trees, directories }: ResultSummary): void {
  if (trees.concat(directories).some(({ sizeBytes }) => sizeBytes > MAX_TREE_BYTES)) {
    throw new CacheError('too-large', `an output tree is over the limit of ${MAX_TREE_BYTES} bytes`)
  }
}
