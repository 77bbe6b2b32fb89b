import type { Upload } from '../content/upload.js'
import { CacheError } from '../errors.js'
import { type Entry, type EntryInfo, PlainEntry } from '../store/entries.js'
import type { EntryKey } from '../store/key.js'
import { type Caller, keyFor } from './caller.js'
import { type CacheContext, counted, smallerLimit } from './context.js'
import { type Download, formFor, type Wanted } from './download.js'
import type { Hit } from './recent-hits.js'
import { DECODED_FACTOR, VALUE_LIMIT } from './result-checker.js'
import type { ResultRules } from './stored-results.js'

/** The action cache, in each form in which the protocols take and give results. */
export class Results {
  constructor(
    private readonly context: CacheContext,
    private readonly rules: ResultRules,
  ) {}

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
  async put(
    caller: Caller,
    hash: string,
    upload: Upload,
    arrivedMs = caller.firstWrittenMs ?? Date.now(),
  ): Promise<void> {
    const kept = await this.#receive(caller, hash, upload, arrivedMs)
    kept?.entry.close()
    if (kept && caller.firstWrittenMs !== undefined)
      throw new CacheError('conflict', 'another result stays in its place')
  }

  /** Like `put`. If an earlier result stays in its place, it resolves to that, as protobuf. */
  async putOrGet(caller: Caller, hash: string, upload: Upload): Promise<Buffer | undefined> {
    const kept = await this.#receive(caller, hash, upload, Date.now())
    return kept && this.#encoded(kept)
  }

  delete(caller: Caller, hash: string): Promise<boolean> {
    return this.rules.delete(caller, hash)
  }

  /** What is stored here under a key, complete or not. It is not counted as a lookup. */
  async stored(
    caller: Caller,
    key: EntryKey,
  ): Promise<{ info: EntryInfo; value: Buffer; isComplete: boolean } | undefined> {
    const found = await this.rules.stored(caller, key, 'plain')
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
    if (caller.notes) caller.notes.durationMs = stored?.gist?.durationMs
    if (caller.counts !== 'never') this.context.events.savedTime(caller, stored?.gist?.durationMs)
    return stored
  }

  async #lookUp(caller: Caller, hash: string, wanted: Wanted = {}): Promise<Hit | undefined> {
    const found = await this.rules.find(caller, hash, formFor(wanted))
    const isHit = found?.isComplete || caller.isExact
    if (found && !isHit) {
      found.entry.close()
      this.context.events.incompleteResult()
      if (caller.notes) caller.notes.isIncomplete = true
    }
    return counted(this.context, caller, 'ac', isHit ? found : undefined)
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
    return transfers.receiveWhole(caller.work, upload, limit, (value) =>
      this.rules.keep(caller, { key, value, arrivedMs }),
    )
  }
}
