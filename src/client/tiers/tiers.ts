import type { Digest } from '../../content/digest.js'
import type { Report } from '../../dashboard/schemas/reports.js'
import { messageOf } from '../../errors.js'
import { isPassing, NoConnection } from '../../net/failure.js'
import { hitMark, type MarkHeaders } from '../builds/build-mark.js'
import type { Printed, Variables } from '../caller.js'
import type { Products } from '../keys/plan.js'
import { blobsOf, encodeResult, MAX_RECORD_BYTES, type Result } from '../result.js'
import { Uncacheable } from '../uncacheable.js'
import { noteGrowth } from './clean-up.js'
import type { LocalCache } from './local-cache.js'
import type { Job } from './outbox.js'
import type { Clients, Remote, RemoteCache } from './remote-cache.js'
import {
  noteFailure,
  noteSlowness,
  noteSuccess,
  recentTrouble,
  type Trouble,
} from './remote-health.js'
import { secretIn } from './secrets.js'

/** What a process that stays brings to each call. */
export interface Resident {
  clients: Clients
  /** Sends the outbox, which another process would otherwise be started to do. */
  send(local: LocalCache, remote: Remote): void
}

/** A server that takes no connection for this long is out of reach, as behind a firewall. */
const UNREACHABLE_MS = 1900

export interface Hit {
  key: string
  result: Result
  printed: Printed
}

/** The local cache, with the shared one behind it. The shared one's failures are never thrown. */
export class Tiers {
  /** For the user, if the last lookup had to do without the server. */
  warning: string | undefined
  readonly #clients: Clients
  #hasJobs = false

  constructor(
    readonly local: LocalCache,
    readonly remote: Remote | undefined,
    private readonly isReadonly: boolean,
    private readonly env: Variables,
    private readonly resident?: Resident,
  ) {
    this.#clients = resident?.clients ?? new Map()
  }

  get trouble(): Trouble | undefined {
    return this.remote && recentTrouble(this.local, this.remote)
  }

  noteSlowness(cause: string): void {
    if (this.remote) noteSlowness(this.local, this.remote, cause)
  }

  /** The first of the keys that the local cache has a result for. */
  find(keys: readonly string[], outputs: Products): Omit<Hit, 'printed'> | undefined {
    for (const key of keys) {
      const result = outputs.resultIn(this.local.readRecord('ac', key))
      if (result) return { key, result }
    }
    return undefined
  }

  /** Restores the first that it has whole. A result that has lost a blob is dropped. */
  restore(keys: readonly string[], outputs: Products): Hit | undefined {
    const found = this.find(keys, outputs)
    if (!found) return undefined
    const printed = outputs.restore(found.result)
    if (printed) return { ...found, printed }
    this.local.drop('ac', found.key)
    return this.restore(keys.slice(keys.indexOf(found.key) + 1), outputs)
  }

  /** Brings the first of the keys that the server has into the local cache. */
  async fetch(
    keys: readonly string[],
    outputs: Products,
    signal?: AbortSignal,
    mark?: MarkHeaders,
  ): Promise<boolean> {
    const fetched = await this.ask(signal, async (server) => {
      const take = async (key: string, text: string | undefined): Promise<boolean> => {
        const result = outputs.resultIn(text)
        const hit = result && mark && hitMark(key, result.durationMs)
        if (!result || !(await server.marked(mark).download(blobsOf(result), hit))) return false
        this.local.writeRecord('ac', key, encodeResult(result))
        return true
      }
      // The last is asked for only if the others miss, so that the server counts one lookup.
      const [others, last] = [keys.slice(0, -1), keys.at(-1)]
      const texts = await Promise.all(others.map((key) => server.getRecord(key, 'if-hit')))
      for (const [at, key] of others.entries()) if (await take(key, texts[at])) return true
      return last !== undefined && take(last, await server.getRecord(last))
    })
    return fetched === true
  }

  /**
   * Stores a result under each key, and any `records` that lead to it. Resolves to the name of a
   * secret, if the result has its value and so stays on this machine.
   */
  async store(
    keys: readonly string[],
    result: Result,
    { records = [], isShared = true }: { records?: [string, string][]; isShared?: boolean } = {},
    mark?: MarkHeaders,
  ): Promise<string | undefined> {
    const text = encodeResult(result)
    if (text.length > MAX_RECORD_BYTES - 100) throw new Uncacheable('it has too many outputs')
    const all = [...keys.map((key): [string, string] => [key, text]), ...records]
    const isUploaded = isShared && this.remote && !this.isReadonly
    const secret = isUploaded ? secretIn(result, text, this.env, this.local) : undefined
    await this.storeRecords(all, blobsOf(result), isShared && !secret, mark)
    return secret
  }

  /** `blobs` are those that the records need. */
  async storeRecords(
    records: [key: string, text: string][],
    blobs: Digest[],
    isShared = true,
    mark?: MarkHeaders,
  ): Promise<void> {
    for (const [key, body] of records) this.local.writeRecord('ac', key, body)
    if (!isShared || this.isReadonly) return
    await this.#post({
      blobs,
      mark,
      messages: records.map(([key, body]) => ({ method: 'PUT', route: `ac/${key}`, body })),
    })
  }

  /** Tells the server something for its dashboard. It is dropped if the server will not have it. */
  async report(report: Report, mark?: MarkHeaders): Promise<void> {
    if (this.trouble?.state === 'down') return
    const messages = [
      { method: 'POST', route: 'v1/reports', body: JSON.stringify(report) } as const,
    ]
    await this.#post({ blobs: [], messages, isOptional: true, mark })
  }

  async #post(job: Job): Promise<void> {
    if (!this.remote) return
    const { Outbox } = await import('./outbox.js')
    Outbox.of(this.local, this.remote).add(job)
    this.#hasJobs = true
  }

  async hasUnsent(): Promise<boolean> {
    const { Outbox } = await import('./outbox.js')
    return this.remote !== undefined && Outbox.of(this.local, this.remote).jobFiles().length > 0
  }

  /** Starts the uploads and the clean-up that are due. */
  async startChores(): Promise<void> {
    const { local } = this
    const cleanUp = local.addedBytes > 0 && noteGrowth(local)
    if (!cleanUp && !this.#hasJobs) return
    const { Outbox, startInBackground } = await import('./outbox.js')
    const needsSender =
      this.remote &&
      this.#hasJobs &&
      this.trouble?.state !== 'down' &&
      !Outbox.of(local, this.remote).isBeingSent
    this.#hasJobs = false
    if (needsSender) this.resident?.send(local, this.remote)
    const remote = needsSender && !this.resident ? this.remote : undefined
    if (!cleanUp && !remote) return
    startInBackground({ dir: local.dir, maxBytes: local.maxBytes, cleanUp, remote })
  }

  /** Undefined if the server is down, or fails. A signal's timeout counts as its failure. */
  async ask<Answer>(
    signal: AbortSignal | undefined,
    ask: (server: RemoteCache) => Promise<Answer>,
  ): Promise<Answer | undefined> {
    const { local, remote, trouble } = this
    if (trouble?.state === 'down') this.warning = warningOf(trouble.cause)
    if (!remote || trouble?.state === 'down' || signal?.aborted) return undefined
    const startMs = Date.now()
    try {
      const { RemoteCache } = await import('./remote-cache.js')
      const answer = await ask(new RemoteCache(remote, local, this.#clients, signal))
      this.warning = undefined
      if (trouble) noteSuccess(local, remote)
      return answer
    } catch (error) {
      const isUnreachable = error instanceof NoConnection && Date.now() - startMs > UNREACHABLE_MS
      const isUnwanted = signal?.aborted && signal.reason?.name !== 'TimeoutError'
      // A passing failure is the server's own: the signal has only ended the pause after it.
      if (isUnwanted && !isUnreachable && !isPassing(error)) return undefined
      this.warning = warningOf(messageOf(error))
      noteFailure(local, remote, error)
      return undefined
    }
  }
}

function warningOf(cause: string): string {
  return `building without the remote cache: ${cause}`
}
