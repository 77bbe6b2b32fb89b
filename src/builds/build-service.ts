/** The records as every worker calls them, in the primary. */
import { LRUCache } from 'lru-cache'
import { CacheError } from '../errors.js'
import type { Metrics } from '../telemetry/metrics.js'
import type { BuildFacts, Sender } from './news.js'
import type { BuildRecords, Fate, Gap } from './records/records.js'

export type RecordCalls = Omit<BuildRecords, 'tidy'>

export interface BuildService extends Omit<RecordCalls, `add${string}` | 'markPartial'> {
  /** Why no builds are recorded. Null if they are. */
  whyOff(): Promise<string | null>
  /** These three resolve at once. What cannot be recorded is dropped, and counted. */
  addTraffic(credential: string, traffic: string): Promise<void>
  addFacts(sender: Sender, facts: BuildFacts): Promise<void>
  addLog(sender: Sender, log: Buffer): Promise<void>
}

const MIB = 1024 * 1024
/** Of what waits for the database. One credential gets less, so that it cannot shut out the others. */
const [MAX_WAITING_BYTES, MAX_OWN_BYTES] = [96 * MIB, 64 * MIB]
const CALL_BYTES = 2048
/** In a `Traffic` as JSON. Within a text, the quotes would be escaped. */
const BUILD_ID = /"buildId":("(?:[^"\\]|\\.)*")/
const [MAX_GAPS, GAP_MS] = [1000, 6 * 60 * 60 * 1000]

export class BuildIntake {
  readonly #waitingBytes = new Map<string, number>()
  readonly #open = new Set<Promise<void>>()
  readonly #dropped: ReturnType<Metrics['counter']>
  /** The builds that have lost traffic, and do not say so yet. */
  readonly #gaps = new LRUCache<string, Gap>({ max: MAX_GAPS, ttl: GAP_MS })
  #isMarking = false
  #allBytes = 0

  constructor(metrics: Metrics) {
    const help = 'Reports of builds that were not recorded'
    this.#dropped = metrics.counter('build_reports_dropped_total', help, 'what', 'reason')
    for (const what of ['traffic', 'events', 'log'])
      for (const reason of ['full', 'failed']) this.#dropped.inc({ what, reason }, 0)
  }

  /** `collect` has the workers send what they have. Without `records`, it is the reason for that. */
  serviceOver(records: RecordCalls | string, collect: () => Promise<void>): BuildService {
    const add = async (
      [what, credential, bytes]: [string, string, number],
      call: (records: RecordCalls) => Promise<Fate>,
      lose = (): void => {},
    ): Promise<void> => {
      if (typeof records === 'string') return
      this.#add(what, credential, bytes, lose, () => call(records))
      this.#markGaps(records)
    }
    const current = async (): Promise<RecordCalls> => {
      if (typeof records === 'string') throw new CacheError('not-found', records)
      await collect()
      this.#markGaps(records)
      return records
    }
    return {
      whyOff: async () => (typeof records === 'string' ? records : null),
      addTraffic: (name, text) =>
        add(
          ['traffic', name, text.length],
          (all) => all.addTraffic(text),
          () => this.#noteGap(name, text),
        ),
      addFacts: (sender, facts) =>
        add(['events', sender.credential, 0], (all) => all.addFacts(sender, facts)),
      addLog: (sender, log) =>
        add(['log', sender.credential, log.length], (all) => all.addLog(sender, log)),
      list: async (...asked) => (await current()).list(...asked),
      trend: async (...asked) => (await current()).trend(...asked),
      details: async (...asked) => (await current()).details(...asked),
      misses: async (...asked) => (await current()).misses(...asked),
      targets: async (...asked) => (await current()).targets(...asked),
      compare: async (...asked) => (await current()).compare(...asked),
    }
  }

  /** Resolves once all that has been added is recorded or dropped. */
  async idle(): Promise<void> {
    await Promise.all(this.#open)
  }

  #add(
    what: string,
    credential: string,
    bytes: number,
    lose: () => void,
    call: () => Promise<Fate>,
  ): void {
    const isFull =
      this.#allBytes + bytes > MAX_WAITING_BYTES ||
      (this.#waitingBytes.get(credential) ?? 0) + bytes > MAX_OWN_BYTES
    if (isFull) {
      this.#dropped.inc({ what, reason: 'full' })
      lose()
      return
    }
    this.#weigh(credential, bytes + CALL_BYTES)
    const adding = call()
      .catch(() => 'failed')
      .then((reason) => {
        if (reason !== 'recorded') this.#dropped.inc({ what, reason })
        if (reason === 'failed') lose()
        this.#weigh(credential, -bytes - CALL_BYTES)
        this.#open.delete(adding)
      })
    this.#open.add(adding)
  }

  #noteGap(credential: string, traffic: string): void {
    const id = BUILD_ID.exec(traffic)?.[1]
    if (id) this.#gaps.set(id + credential, { buildId: JSON.parse(id), credential })
  }

  /** A gap stays until its build is in the database. */
  #markGaps(records: RecordCalls): void {
    if (this.#gaps.size === 0 || this.#isMarking) return
    this.#isMarking = true
    const gaps = [...this.#gaps.entries()]
    void records
      .markPartial(gaps.map(([, gap]) => gap))
      .catch((): boolean[] => []) // The next report or question tries again.
      .then((areMarked) => {
        for (const [at, [key]] of gaps.entries()) if (areMarked[at]) this.#gaps.delete(key)
        this.#isMarking = false
      })
  }

  #weigh(credential: string, bytes: number): void {
    const ownBytes = (this.#waitingBytes.get(credential) ?? 0) + bytes
    if (ownBytes > 0) this.#waitingBytes.set(credential, ownBytes)
    else this.#waitingBytes.delete(credential)
    this.#allBytes += bytes
  }
}
