import fs from 'node:fs'
import type { Codec } from '../../content/codec.js'
import { messageOf, SetupError } from '../../errors.js'
import { NamespaceRules } from '../eviction/namespace-rules.js'
import type { EvictionPolicy } from '../eviction/policy.js'
import { volumeIsReadOnly } from './disk-error.js'
import { checkUnclaimed } from './folder/lock.js'
import { readFormat } from './format/format-file.js'
import { IndexDb } from './format/index-db.js'
import { isReadOnly, type Layout } from './format/layout.js'
import type { ReadRole } from './reader/disk-reader.js'
import { RecordReader } from './reader/record-reader.js'
import { indexBytes, indexIsSound } from './repair/index-health.js'
import { PendingIndex } from './writer/pending-index.js'
import type { WriterState } from './writer-messages.js'

const LOOK_MS = 1000

interface Parts {
  layout: Layout
  policy: EvictionPolicy
  codec: Codec
  warning(message: string): void
  /** Opens the store for writing. */
  wake(): Promise<void>
}

/** A store from a start on a read-only volume until that can be written. It serves what the index has. */
export class ReadOnlyState {
  readonly role: ReadRole
  readonly totals: Pick<WriterState, 'entries' | 'logicalBytes' | 'diskBytes' | 'ruleUses'>
  readonly #timer: NodeJS.Timeout
  #index: IndexDb | undefined
  /** Set from the moment that the index is closed, so that calls wait. It tells whether the store woke. */
  #waking: Promise<boolean> | undefined

  static async open(parts: Parts): Promise<ReadOnlyState> {
    const { layout } = parts
    const salt = readFormat(layout)
    if (salt === undefined || indexBytes(layout) === 0 || !(await indexIsSound(layout, 'whole'))) {
      throw new SetupError(
        `storage.dir: ${layout.root} is on a read-only volume, and has no store with a sound index.`,
      )
    }
    await checkUnclaimed(layout)
    parts.warning('the cache volume is read-only: refusing writes until that changes')
    return new ReadOnlyState(parts, salt)
  }

  private constructor(
    private readonly parts: Parts,
    salt: number,
  ) {
    const { layout, policy, codec } = parts
    this.#index = new IndexDb(layout)
    const { totals, segments, ruleUses } = new PendingIndex(this.#index, new NamespaceRules(policy))
    const segmentBytes = [...segments.values()].reduce((sum, one) => sum + one.bytes, 0)
    const diskBytes = totals.blobFileBytes + segmentBytes + indexBytes(layout)
    this.totals = { ...totals, diskBytes, ruleUses: ruleUses.all }
    this.role = {
      records: new RecordReader({ layout, salt }, codec, 0),
      // After a crash the index lags behind the records, and no writer brings it up to date.
      doubtsIndex: true,
      fallback: undefined,
      pause: () => this.#waking,
      use: (key) => {
        if (!this.#index) throw volumeIsReadOnly()
        return this.#index.get(key)
      },
      spare: () => undefined,
      discard: async () => undefined,
    }
    this.#timer = setInterval(() => this.#wakeIfWritable(), LOOK_MS).unref()
  }

  /** Waits for a store that is waking, and throws for one that is not. */
  async checkAwake(): Promise<void> {
    if (!(await this.#waking)) throw volumeIsReadOnly()
  }

  /** The store may have woken by the time that this resolves. */
  async close(): Promise<void> {
    clearInterval(this.#timer)
    await this.#waking
    await this.#index?.close()
    this.role.records.segments.closeAll()
  }

  #wakeIfWritable(): void {
    const { layout } = this.parts
    if (this.#waking || !fs.existsSync(layout.formatFile) || isReadOnly(layout.root)) return
    this.#waking = this.#wake()
  }

  async #wake(): Promise<boolean> {
    const { layout, wake, warning } = this.parts
    const index = this.#index
    this.#index = undefined
    try {
      await index?.close()
      await wake()
      clearInterval(this.#timer)
      this.role.records.segments.closeAll()
      warning('the cache volume can be written again')
      return true
    } catch (error) {
      warning(`cannot open the store for writing: ${messageOf(error)}`)
    }
    try {
      this.#index = new IndexDb(layout)
    } catch (error) {
      warning(`cannot read the index until the volume can be written: ${messageOf(error)}`)
    }
    this.#waking = undefined
    return false
  }
}
