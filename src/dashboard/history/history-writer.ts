import { randomBytes } from 'node:crypto'
import { KeyedMutex } from '../../concurrency/keyed-mutex.js'
import { messageOf } from '../../errors.js'
import { changeDocument } from '../../store/document-change.js'
import type { StoredDocument } from '../../store/documents.js'
import type { Activity } from './activity.js'
import { emptyHistory, type History, sumOf } from './history.js'
import { decodeHistory, encodeHistory, type HistoryFile } from './history-file.js'

const SAVE_MS = 10_000
/** However many dashboards are open, the bucket is asked no more often. */
const READ_MS = 2000
const REMEMBERED_ADDITIONS = 256

/**
 * Adds this replica's activity to the history in the store. Replicas that share a store add to one
 * history, so each of them can show the fleet's.
 */
export class HistoryWriter {
  #stored: HistoryFile = { additions: [], history: emptyHistory() }
  #revision: string | undefined
  #readAtMs = -Infinity
  /** On its way into the store. It never changes, since a write that failed may have arrived. */
  #addition: { id: string; history: History } | undefined
  #waiting: History | undefined
  #isFailing = false
  readonly #mutex = new KeyedMutex()
  readonly #timer = setInterval(() => void this.#save(), SAVE_MS).unref()

  constructor(
    private readonly activity: Activity,
    private readonly document: StoredDocument,
    private readonly warning: (message: string) => void,
  ) {}

  /** All that is stored, and all that this replica has yet to store. */
  current(): Promise<History> {
    return this.#mutex.run('history', async () => {
      if (performance.now() - this.#readAtMs > READ_MS) await this.#read().catch(() => {})
      this.#collect()
      const unstored = [this.#isAdded ? undefined : this.#addition?.history, this.#waiting]
      return unstored.reduce<History>(
        (sum, part) => sumOf(sum, part ?? emptyHistory(), Date.now()),
        this.#stored.history,
      )
    })
  }

  /** Takes in what a worker has done. */
  add(activity: History): void {
    this.#waiting = sumOf(this.#waiting ?? emptyHistory(), activity, Date.now())
  }

  async close(): Promise<void> {
    clearInterval(this.#timer)
    await this.#save()
  }

  get #isAdded(): boolean {
    return this.#addition !== undefined && this.#stored.additions.includes(this.#addition.id)
  }

  #collect(): void {
    const taken = this.activity.take(Date.now())
    if (taken) this.add(taken)
  }

  #save(): Promise<void> {
    this.#collect()
    return this.#mutex.run('history', async () => {
      try {
        await this.#add()
        if (!this.#waiting) return
        this.#addition = { id: randomBytes(6).toString('base64url'), history: this.#waiting }
        this.#waiting = undefined
        await this.#add()
        this.#isFailing = false
      } catch (error) {
        if (!this.#isFailing) this.warning(`cannot save the history: ${messageOf(error)}`)
        this.#isFailing = true
      }
    })
  }

  async #add(): Promise<void> {
    if (!this.#addition) return
    const { id, history } = this.#addition
    await changeDocument(this.document, 'it', async () => {
      await this.#read()
      if (this.#isAdded) return undefined
      const file = {
        additions: [id, ...this.#stored.additions].slice(0, REMEMBERED_ADDITIONS),
        history: sumOf(this.#stored.history, history, Date.now()),
      }
      const bytes = await encodeHistory(file, this.document.maxBytes)
      const onWritten = (revision: string): void => {
        this.#stored = file
        this.#revision = revision
      }
      return { bytes, from: this.#revision, onWritten }
    })
    this.#addition = undefined
  }

  async #read(): Promise<void> {
    this.#readAtMs = performance.now()
    const page = await this.document.read()
    if (page?.revision === this.#revision) return
    const file = page && (await decodeHistory(page.bytes))
    if (page && !file) this.warning('the history is damaged: starting a new one')
    this.#stored = file ?? { additions: [], history: emptyHistory() }
    this.#revision = page?.revision
  }
}
