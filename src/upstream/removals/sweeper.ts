import { firstWrittenMs } from '../../cache/provenance.js'
import { finish } from '../../cache/removals/log-file.js'
import { deleteListed, pagesFor } from '../../cache/removals/purge.js'
import { covers, type Removal } from '../../cache/removals/removal.js'
import { coalesced } from '../../concurrency/coalesced.js'
import type { Listed } from '../../store/entries.js'
import type { UpstreamParts } from '../parts.js'

/** Deletes here what the upstream has removed, of the entries that it gave, took or is due to take. */
export class Sweeper {
  /** What the log says of a removal until that is done. */
  readonly task: string
  /** Of all that was added so far. It never rejects. */
  done: Promise<void> = Promise.resolve()
  #due: Removal[] = []
  #isStopped = false
  readonly #sweep = coalesced(() => this.#sweepDue())

  constructor(private readonly parts: UpstreamParts) {
    this.task = `sweep ${parts.marks.id}`
  }

  /** It also takes up those that have failed. */
  add(removals: readonly Removal[]): void {
    const known = new Set(this.#due.map(({ id }) => id))
    this.#due = this.#due.concat(removals.filter(({ id }) => !known.has(id)))
    if (this.#due.length > 0) this.done = this.#sweep()
  }

  stop(): Promise<void> {
    this.#isStopped = true
    return this.done
  }

  async #sweepDue(): Promise<void> {
    const { store, removals: log, reports } = this.parts
    const due = this.#due.splice(0)
    const isDelete = (one: Removal): boolean => one.key !== undefined && one.namespace !== undefined
    const purges = due.filter((one) => !isDelete(one))
    // A server that has been away walks its store once for all.
    const walks = [
      ...due.filter(isDelete).map((one) => [one]),
      ...(purges.length > 0 ? [purges] : []),
    ]
    try {
      for (const removals of walks) {
        const [only = {}] = removals.length === 1 ? removals : []
        for await (const page of pagesFor(store, only)) {
          if (this.#isStopped) return
          const meant = page.filter((entry) => removals.some((one) => this.#isMeant(one, entry)))
          const byKey = meant.filter((entry) =>
            removals.some((one) => one.key !== undefined && this.#isMeant(one, entry)),
          )
          await store.deleteChunksOf(byKey)
          if (meant.length > 0) await deleteListed(store, meant)
        }
      }
      await log.change((file) => finish(file, due))
    } catch (error) {
      this.#due = due.concat(this.#due)
      reports.warn("cannot apply the upstream's removals", error)
    }
  }

  #isMeant(removal: Removal, { key, info }: Listed): boolean {
    const { marks, queue } = this.parts
    const mark = marks.of(key, info)
    if (!mark) return false
    const isMeantAt = (firstMs: number) => covers(removal, { key, writer: info.writer, firstMs })
    // A blob that is uploaded again stays as it is, and only the queue has the later time.
    if (key.kind === 'cas') return isMeantAt(queue.writtenMs(key) ?? firstWrittenMs(info))
    // Any writer can claim an earlier time, and the upstream would know only that one.
    return isMeantAt(firstWrittenMs(info)) || (mark === 'due' && isMeantAt(info.writtenMs))
  }
}
