import { z } from 'zod'
import { append } from '../../cache/removals/log-file.js'
import { type Removal, toldId } from '../../cache/removals/removal.js'
import { within } from '../../concurrency/patience.js'
import type { Assurance } from '../calls.js'
import type { Listener } from '../link/health.js'
import { PATIENCE_MS, UNDECIDED_MS, type UpstreamParts } from '../parts.js'
import { byClockAhead, may, type News, type Rights, rightsSchema } from '../wire/news.js'
import { Sweeper } from './sweeper.js'

/** How soon after a probe the link's lack of a right is looked into again. */
const RIGHTS_MS = 1000

/** It is stored with the log, so that it holds after a restart during an outage. */
const bookmark = z.object({
  upstream: z.string(),
  credential: z.string(),
  cursor: z.string().optional(),
  rights: rightsSchema.optional(),
  isRefused: z.boolean().optional(),
})
type Bookmark = z.output<typeof bookmark>

/** Keeps up with what the upstream says in each probe: the link's rights, and what it has removed. */
export class Follower implements Listener {
  #known: Bookmark
  readonly #sweeper: Sweeper

  constructor(private readonly parts: UpstreamParts) {
    this.#sweeper = new Sweeper(parts)
    this.#known = { upstream: parts.marks.id, credential: parts.link.credentialId }
  }

  get cursor(): string {
    return this.#known.cursor ?? ''
  }

  /** An aria-cache has answered at this URL, if perhaps before this start. */
  get wasAria(): boolean {
    return this.#known.cursor !== undefined
  }

  async load(): Promise<void> {
    const log = await this.parts.removals.current().catch(() => undefined)
    const stored = bookmark.safeParse(log?.bookmark).data
    if (stored?.upstream !== this.#known.upstream) return
    this.#known =
      stored.credential === this.#known.credential
        ? stored
        : { ...this.#known, cursor: stored.cursor }
    this.#sweeper.add(log?.removals.filter(({ pending }) => pending === this.#sweeper.task) ?? [])
  }

  async heard(news: News | undefined, leadMs: number): Promise<void> {
    // Some may be our own, or have come through another replica.
    const log = news?.removals.length
      ? await this.parts.removals.current().catch(() => {})
      : undefined
    const logged = new Set(log?.removals.map(toldId))
    const removals = (news?.removals ?? [])
      .filter(({ id }) => !logged.has(id))
      .map((one) => ({ ...byClockAhead(one, -leadMs), pending: this.#sweeper.task }))
    const { cursor = this.#known.cursor, rights } = news ?? {}
    await this.#note({ cursor, rights, isRefused: undefined }, removals)
    this.#sweeper.add(removals)
  }

  refused(): Promise<void> {
    return this.#note({ isRefused: true }, [])
  }

  /** While the upstream cannot be asked, what is here is served. */
  async assure(): Promise<Assurance> {
    const { health, maxAgeMs } = this.parts
    const catchUp = async (): Promise<number> => {
      const heardMs = await health.heardWithin(maxAgeMs)
      await this.#sweeper.done
      return heardMs
    }
    const startMs = performance.now()
    const leftMs = (await within(PATIENCE_MS, catchUp(), () => -Infinity)) + maxAgeMs - startMs
    const { rights, isRefused } = this.#known
    const ms = leftMs > 0 ? Math.min(leftMs, maxAgeMs) : Math.min(UNDECIDED_MS, maxAgeMs)
    return { ms, rights: isRefused ? { prefix: '', grants: {} } : rights }
  }

  /** By the last word of the upstream, which is asked again before a no. */
  async mayWrite(scope: keyof Rights['grants'], namespace: string): Promise<boolean> {
    if (may(this.#known.rights, scope, namespace)) return true
    const { health, link } = this.parts
    await within(PATIENCE_MS, health.heardWithin(RIGHTS_MS), () => {})
    const { credential, rights } = this.#known
    return credential !== link.credentialId || may(rights, scope, namespace)
  }

  stop(): Promise<void> {
    return this.#sweeper.stop()
  }

  async #note(changes: Partial<Bookmark>, removals: Removal[]): Promise<void> {
    const earlier = this.#known
    const known = { ...earlier, credential: this.parts.link.credentialId, ...changes }
    if (removals.length === 0 && JSON.stringify(known) === JSON.stringify(earlier)) return
    // Until the removals are in the log, the next probe has to bring them again.
    this.#known = { ...known, cursor: earlier.cursor }
    try {
      await this.parts.removals.change((log) => {
        append(log, removals)
        log.bookmark = known
      })
      this.#known = known
    } catch (error) {
      this.parts.reports.warn("cannot log the upstream's removals", error)
    }
  }
}
