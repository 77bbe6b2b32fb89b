import { z } from 'zod'
import { firstWrittenMs } from '../../cache/provenance.js'
import { append, finish } from '../../cache/removals/log-file.js'
import { covers, newRemoval, type Removal } from '../../cache/removals/removal.js'
import { keyHash } from '../../cache/removals/removal-index.js'
import { coalesced } from '../../concurrency/coalesced.js'
import { inParallel } from '../../concurrency/semaphore.js'
import { SingleFlight } from '../../concurrency/single-flight.js'
import { messageOf, orUndefined } from '../../errors.js'
import type { Listed } from '../../store/entries.js'
import type { EntryKey } from '../../store/key.js'
import type { UpstreamCalls } from '../calls.js'
import { isRejection, statusOf, UpstreamFailure } from '../link/failure.js'
import type { UpstreamParts } from '../parts.js'
import { byClockAhead } from '../wire/news.js'

const LANES = 16
/** A purge's lines of progress, for many hours. */
const MAX_ANSWER_BYTES = 16 * 1024 * 1024
const REMAINS = 'What it has remains there, and is not fetched again. Purge there too.'

const lastLine = z.object({
  state: z.literal('done'),
  deleted: z.number(),
  note: z.string().optional(),
})

/** Takes our purges and deletes to the upstream where the link may. Either way they do not return. */
export class Remover implements Pick<UpstreamCalls, 'bar' | 'passOn' | 'passOnDeletes'> {
  /** What the log says of a removal until the upstream has had it. */
  readonly #task: string
  readonly #flights = new SingleFlight<string>()
  /** For those that have had to wait. It never rejects. */
  readonly catchUp = coalesced(() => this.#passOnPending(() => true))

  constructor(private readonly parts: UpstreamParts) {
    this.#task = `pass to ${parts.marks.id}`
  }

  /** In place of the log's own. */
  async record(removal: Removal): Promise<void> {
    const pending = this.parts.sendsWrites ? this.#task : undefined
    await this.parts.removals.change((log) => append(log, [{ ...removal, pending }]))
  }

  async bar(removal: Removal, entries: readonly Listed[]): Promise<number> {
    const { upstream, sendsWrites } = this.parts
    // Only an aria-cache says enough of an entry for the removal itself to keep it away.
    const keys = entries.flatMap(({ key, info }) => {
      const candidate = { key, writer: info.writer, firstMs: firstWrittenMs(info) }
      return upstream.isAria && covers(removal, candidate) ? [] : key
    })
    // The purge says so if the log cannot be written.
    if (keys.length > 0) await this.#barKeys(keys, Date.now(), removal.isPurge).catch(() => {})
    if (upstream.isAria || !sendsWrites) return keys.length
    let deleted = 0
    const deleteThere = (key: EntryKey) => upstream.delete(key).then(() => deleted++)
    await inParallel(keys, LANES, deleteThere).catch(() => {}) // Its answer says what is left.
    return keys.length - deleted
  }

  /** For a write that will not get there: once it has gone, the upstream's earlier entry must not stand in. */
  async barOlder(key: EntryKey, writtenMs: number): Promise<void> {
    const { upstream, store, removals, marks } = this.parts
    const there = await upstream
      .head(key)
      .catch((error) => (isFinal(error) ? undefined : Promise.reject(error)))
    if (!there || (there.writtenMs ?? 0) > writtenMs) return
    await this.#barKeys([key], writtenMs, false)
    // Another replica may have fetched it.
    const [info] = await store.stat([key])
    if (info && marks.of(key, info) === 'fetched')
      await removals.settle({ key, writer: info.writer, firstMs: undefined })
  }

  async passOn(removal: Removal, leftCount: number): Promise<string> {
    const { health, sendsWrites } = this.parts
    if (!sendsWrites)
      return `It was not passed on to the upstream, since upstream.write is off. ${REMAINS}`
    const note = await this.#passOn(removal).catch(
      (error) =>
        `It is passed on to the upstream once that is back: ${messageOf(error)}. Until then, what it has remains there.`,
    )
    if (health.dialect !== 'bazel') return note
    return `The upstream cannot purge. Of the entries that were deleted here, ${leftCount} remain there, and are not fetched again. Others that match may remain too.`
  }

  passOnDeletes({ name }: EntryKey): Promise<void> {
    return this.#passOnPending(({ key }) => key === name)
  }

  async #passOnPending(isWanted: (removal: Removal) => boolean): Promise<void> {
    try {
      const { removals } = await this.parts.removals.current()
      const pending = removals.filter((one) => one.pending === this.#task && isWanted(one))
      if (this.parts.sendsWrites) await inParallel(pending, LANES, (one) => this.#passOn(one))
    } catch {
      // They stay pending, and the failure is reported where it arises.
    }
  }

  /** It throws if it is to be tried again. */
  #passOn(removal: Removal): Promise<string> {
    return this.#flights.run(removal.id, async () => {
      const { upstream, health, removals } = this.parts
      await health.checkUsable()
      const note = await (upstream.isAria ? this.#tell(removal) : this.#delete(removal)).catch(
        (error) => {
          if (!isFinal(error)) throw error
          return `The upstream did not take it: ${error.message}. A purge needs the admin scope. ${REMAINS}`
        },
      )
      await removals.change((log) => finish(log, [removal]))
      return note
    })
  }

  async #tell(removal: Removal): Promise<string> {
    const { upstream, health } = this.parts
    const query = byClockAhead(removal, health.leadMs)
    const lines = await upstream.post('/v1/removals', query, MAX_ANSWER_BYTES)
    if (!lines) return `The upstream did not take it. ${REMAINS}`
    const last = orUndefined(() =>
      lastLine.parse(JSON.parse(String(lines).trim().split('\n').at(-1) ?? '')),
    )
    if (!last) throw new UpstreamFailure('down', 'its purge did not finish')
    return [`Deleted at the upstream: ${last.deleted}.`, last.note].filter(Boolean).join(' There: ')
  }

  /** Another cache cannot tell what was written after a delete that has had to wait. */
  async #delete({ kind, namespace, key: name }: Removal): Promise<string> {
    const { upstream, store } = this.parts
    if (kind === undefined || namespace === undefined || name === undefined) return ''
    const key = { kind, namespace, name }
    if (!(await store.stat([key]))[0]) await upstream.delete(key)
    return ''
  }

  #barKeys(keys: readonly EntryKey[], atMs: number, isPurge: boolean | undefined): Promise<void> {
    const bar = { ...newRemoval({ isPurge }), atMs, hashes: keys.map(keyHash).join('') }
    return this.parts.removals.change((log) => append(log, [bar]))
  }
}

function isFinal(error: unknown): error is UpstreamFailure {
  return isRejection(error) || statusOf(error) === 501
}
