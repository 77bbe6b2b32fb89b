import {
  type ActionResult,
  asResultMessage,
  differingOutputs,
  durationMsOf,
  parseActionResult,
  referencesOf,
  resultAsJson,
} from '../content/action-result.js'
import { piecesOf } from '../content/pieces.js'
import type { ActionResultMessage } from '../content/reapi.js'
import type { SizeLimit, Upload } from '../content/upload.js'
import { CacheError } from '../errors.js'
import { firstOutputs } from '../insight/activity.js'
import type { EntryKey } from '../store/key.js'
import { type Entry, type EntryInfo, PlainEntry } from '../store/store.js'
import { Turns } from '../turns.js'
import type { Blobs } from './blobs.js'
import { type Caller, keyFor } from './caller.js'
import { isComplete } from './completeness.js'
import { MAX_TREE_BYTES } from './directory-walk.js'
import { type Download, formFor, type Wanted } from './download.js'
import { findFirst } from './fallbacks.js'
import { counted, type Rules, smallerLimit } from './rules.js'
import type { HeldEntry } from './transfers.js'

export const MAX_VALUE_BYTES = 16 * 1024 * 1024
const VALUE_LIMIT: SizeLimit = { bytes: MAX_VALUE_BYTES, description: 'the limit for AC values' }

interface Stored {
  entry: HeldEntry
  /** Undefined for an opaque value. */
  result: ActionResult | undefined
}

/** The action cache: results that are hits only while complete, and the policy for conflicts. */
export class Results {
  readonly #turns = new Turns()

  constructor(
    private readonly rules: Rules,
    private readonly blobs: Blobs,
  ) {}

  async get(caller: Caller, hash: string, wanted: Wanted): Promise<Download | undefined> {
    const stored = await this.#serve(caller, hash, wanted)
    return stored && this.rules.transfers.send(stored.entry, wanted)
  }

  /** Like `get`, with a result that is stored as protobuf turned into proto3 JSON. */
  async getJson(
    caller: Caller,
    hash: string,
    wanted: Wanted,
  ): Promise<(Download & { isJson: boolean }) | undefined> {
    const stored = await this.#serve(caller, hash)
    if (!stored) return undefined
    const { entry, result } = stored
    const message = asResultMessage(entry.plain, result)
    let sent: Entry = entry
    if (message && result?.format !== 'json') {
      entry.close()
      const json = resultAsJson(message)
      sent = new PlainEntry({ ...entry.info, logicalBytes: json.length }, json)
    }
    const download = await this.rules.transfers.send(sent, { span: wanted.span })
    return download && { ...download, isJson: message !== undefined }
  }

  /** A result in either stored form, with its stored length. An opaque value is a miss here. */
  async getMessage(
    caller: Caller,
    hash: string,
  ): Promise<{ message: ActionResultMessage; bytes: number } | undefined> {
    const stored = await this.#serve(caller, hash)
    stored?.entry.close()
    const message = stored && asResultMessage(stored.entry.plain, stored.result)
    return message && { message, bytes: stored.entry.plain.length }
  }

  async head(caller: Caller, hash: string): Promise<EntryInfo | undefined> {
    const stored = await this.#lookUp(caller, hash)
    stored?.entry.close()
    return stored?.entry.info
  }

  put(caller: Caller, hash: string, upload: Upload): Promise<void> {
    const { transfers, blobLimit } = this.rules
    const limit = smallerLimit(VALUE_LIMIT, blobLimit())
    return transfers.receiveWhole(upload, limit, (value) => this.#keep(caller, hash, value))
  }

  delete(caller: Caller, hash: string): Promise<boolean> {
    return this.rules.store.delete(keyFor(caller, 'ac', hash))
  }

  /** What is stored under a key, complete or not. It is not counted as a lookup. */
  async stored(key: EntryKey): Promise<{ info: EntryInfo; result?: ActionResult } | undefined> {
    const entry = await this.rules.transfers.hold(key, VALUE_LIMIT.bytes)
    entry?.close()
    return entry && { info: entry.info, result: parseActionResult(entry.plain) }
  }

  /** A lookup whose hit spares the client the action. */
  async #serve(caller: Caller, hash: string, wanted?: Wanted): Promise<Stored | undefined> {
    const stored = await this.#lookUp(caller, hash, wanted)
    if (stored?.result && caller.counts !== 'never')
      this.rules.activity.saved(caller, durationMsOf(stored.result))
    return stored
  }

  async #lookUp(caller: Caller, hash: string, wanted: Wanted = {}): Promise<Stored | undefined> {
    let isIncomplete = false
    const stored = await findFirst(caller, 'ac', hash, async (key) => {
      const found = await this.#usable(caller, key, wanted)
      isIncomplete ||= found === 'incomplete'
      return found === 'incomplete' ? undefined : found
    })
    if (!stored && isIncomplete) this.rules.metrics.incompleteResults.inc()
    return counted(this.rules, caller, 'ac', stored)
  }

  async #usable(
    caller: Caller,
    key: EntryKey,
    wanted: Wanted = {},
  ): Promise<Stored | 'incomplete' | undefined> {
    const entry = await this.rules.transfers.hold(key, VALUE_LIMIT.bytes, formFor(wanted))
    if (!entry) return undefined
    let isUsable = false
    try {
      const result = parseActionResult(entry.plain)
      isUsable = !result || (await isComplete(this.blobs, caller, referencesOf(result)))
      return isUsable ? { entry, result } : 'incomplete'
    } finally {
      if (!isUsable) entry.close()
    }
  }

  async #keep(caller: Caller, hash: string, value: Buffer): Promise<void> {
    const result = parseActionResult(value)
    if (result) checkTreeSizes(result)
    const write = async (ifAbsent: boolean): Promise<boolean> =>
      this.rules.store.write(keyFor(caller, 'ac', hash), await piecesOf(value), {
        writer: caller.name,
        ifAbsent,
      })
    if (await write(!isCcacheKey(hash))) return

    // In turn, so that of two results that would replace an incomplete one, the second meets the
    // first.
    await this.#turns.run(`${caller.namespace}/${hash}`, async () => {
      const first = await this.#usable(caller, keyFor(caller, 'ac', hash))
      if (typeof first === 'object') {
        first.entry.close()
        const outputs = differences(first, value, result)
        if (outputs.length > 0) this.#onConflict(caller, hash, first.entry.info, outputs)
        if (this.rules.conflictPolicy !== 'overwrite') return
      }
      await write(false)
    })
  }

  #onConflict(caller: Caller, hash: string, first: EntryInfo, outputs: string[]): void {
    const { metrics, log, activity, conflictPolicy: policy } = this.rules
    const finding = { namespace: caller.namespace, action: hash, outputs: firstOutputs(outputs) }
    const writers = [first.writer, caller.name]
    metrics.conflicts.inc()
    activity.found('conflicts', { ...finding, by: writers })
    log.warn(
      { ...finding, writers, policy },
      'non-deterministic action: a second result differs from the first',
    )
    if (policy === 'reject') {
      throw new CacheError('conflict', 'a different result is already stored for this action')
    }
  }
}

/** ccache pads its 40-digit keys with their own start, and rewrites its entries by design. */
function isCcacheKey(hash: string): boolean {
  return hash.endsWith(hash.slice(0, 24))
}

function differences(first: Stored, value: Buffer, result: ActionResult | undefined): string[] {
  if (first.result && result) return differingOutputs(first.result, result)
  return first.entry.plain.equals(value) ? [] : ['(value)']
}

function checkTreeSizes(result: ActionResult): void {
  const { trees, directories } = referencesOf(result)
  if ([...trees, ...directories].some(({ sizeBytes }) => sizeBytes > MAX_TREE_BYTES)) {
    throw new CacheError('too-large', `an output tree is over the limit of ${MAX_TREE_BYTES} bytes`)
  }
}
