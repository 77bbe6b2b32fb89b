import { setTimeout } from 'node:timers/promises'
import { messageOf, SetupError } from '../../errors.js'
import { backoffMs } from '../../net/retry.js'
import type { StoreEvents } from '../status.js'
import { folderChanged } from './disk-error.js'
import type { DiskFeed } from './disk-feed.js'
import type { Folder } from './folder/folder.js'
import { Mending } from './mending.js'
import { IndexReader } from './reader/index-reader.js'
import {
  discardIndex,
  examineIndex,
  type IndexHealth,
  indexBytes,
  walkLiveIndex,
} from './repair/index-health.js'
import { planSpace } from './space-plan.js'
import { WriterLink } from './writer-link.js'
import type { Command, Notice, WriterSetup } from './writer-messages.js'

export interface WriterListener {
  /** The index has taken the notice in by then. */
  heard(notice: Notice): void
  /** It knows only what is on disk. */
  writerStarting(): void
}

const RESTART_MS = { first: 250, most: 1000 }
/** With the folder changing, one or two starts may fail before all is well. */
const STARTS_BEFORE_FAULT = 3

/**
 * Keeps a writer thread running, and the serving thread's view of the index in step with it. It
 * restarts one that dies, and has a damaged index rebuilt and a changed folder mended.
 */
export class WriterSupervisor {
  /** Replaced when the writer restarts. */
  writer!: WriterLink
  readonly mending = new Mending()
  /** See `StoreStatus.fault`. */
  fault: string | undefined
  readonly index = new IndexReader(this.mending, (damage) => this.#rebuild(damage))
  readonly #closing = new AbortController()
  #damage: string | undefined
  #background: Promise<unknown> = Promise.resolve()

  constructor(
    private readonly folder: Folder,
    private readonly setup: Omit<WriterSetup, 'commitsSeen'>,
    private readonly events: StoreEvents,
    private readonly listener: WriterListener,
    private readonly feed: DiskFeed,
  ) {}

  async open(): Promise<void> {
    const { layout } = this.folder
    const { lowBytes } = planSpace(this.setup.policy.maxBytes, this.setup.policy)
    // The thread loads its code while the index is examined.
    const first = this.#newWriter()
    let health: IndexHealth
    try {
      health = await examineIndex(layout)
      if (health === 'damaged') this.#damage = 'it cannot be read'
      // The file never shrinks, so after max_size was lowered it could leave no room for entries.
      else if (indexBytes(layout) > 0.9 * lowBytes) discardIndex(layout)
      await this.#start(first).catch((error) =>
        this.#damage && this.writer ? this.#start() : Promise.reject(error),
      )
    } catch (error) {
      await first.abandon()
      if (error instanceof SetupError) throw error
      throw new SetupError(`cannot open the store in ${layout.root}: ${messageOf(error)}`)
    }
    this.folder.restoreOwner()
    this.#background = Promise.all([this.#supervise(), health === 'unproven' && this.#walk()])
  }

  /** As `WriterLink.ask`. What a change of the folder has cut short is asked again. */
  async ask(command: Command, payload?: Buffer): Promise<boolean> {
    try {
      return await this.writer.ask(command, payload)
    } catch (error) {
      if (!this.mending.done) throw error
      await this.mending.done
      return await this.writer.ask(command, payload)
    }
  }

  /** False from a writer's end until the next has recovered the store, which may drop entries. */
  get isSteady(): boolean {
    return this.writer.isServing && this.writer.hasFolder && !this.#damage
  }

  async close(): Promise<void> {
    this.#closing.abort()
    this.mending.giveUp()
    await this.writer.close()
    await this.#background
    await this.index.close()
  }

  #newWriter(): WriterLink {
    const onNotice = (notice: Notice): Promise<void> | undefined => {
      this.#hear(notice)
      this.listener.heard(notice)
      return this.feed.relay(notice)
    }
    return new WriterLink(this.setup, onNotice, this.events)
  }

  async #start(writer?: WriterLink): Promise<void> {
    const claim = await this.folder.mend()
    if (this.#damage) {
      this.events.warning(`the index is damaged (${this.#damage}): rebuilding it from the records`)
    }
    if (this.#damage || this.index.db?.isDisplaced) {
      await this.index.close()
      discardIndex(this.folder.layout)
      this.#damage = undefined
    }
    this.listener.writerStarting()
    this.writer = writer ?? this.#newWriter()
    await this.writer.open({ claim, changedParts: this.mending.parts })
    try {
      const db = this.index.open(this.folder.layout)
      if (db.isDisplaced || !this.writer.hasFolder) throw folderChanged()
    } catch (error) {
      await this.writer.close()
      throw error
    }
    this.mending.finish()
    this.feed.attach(this.index)
  }

  async #supervise(): Promise<void> {
    const { signal } = this.#closing
    while (!signal.aborted) {
      const cause = await this.writer.ended
      await this.feed.detach()
      const isMending = this.mending.parts.length > 0
      if (!this.#damage && !isMending && !signal.aborted) this.events.writerRestarted(cause)
      if (!(await this.#restart(isMending ? 0 : RESTART_MS.first))) return
      if (signal.aborted) await this.writer.close()
    }
  }

  /** Tries until a writer serves. Resolves to false if none ever will. */
  async #restart(firstDelayMs: number): Promise<boolean> {
    const { signal } = this.#closing
    for (let starts = 1, delayMs = firstDelayMs; ; starts++) {
      await setTimeout(delayMs, undefined, { signal }).catch(() => {})
      if (signal.aborted) return false
      try {
        await this.#start()
        if (this.fault) this.events.warning('the store works again')
        this.fault = undefined
        return true
      } catch (error) {
        // Somebody else has the folder, and what we know of it can no longer be trusted.
        const isLost = error instanceof SetupError
        if (isLost || starts === STARTS_BEFORE_FAULT) {
          this.events.warning(`the cache folder is out of order: ${messageOf(error)}`)
          this.fault = 'the cache folder cannot be used: see the log'
          this.mending.giveUp()
        }
        if (isLost) return false
        delayMs = backoffMs(RESTART_MS.first, starts - 1, RESTART_MS.most)
      }
    }
  }

  async #walk(): Promise<void> {
    const walked = this.index.db
    const isSound = await walkLiveIndex(this.folder.layout, this.#closing.signal).catch(() => true)
    if (!isSound && this.index.db === walked) this.#rebuild('a walk over it failed')
  }

  #rebuild(damage: string): void {
    this.#damage ??= damage
    void this.feed.detach()
    void this.writer.close()
  }

  #hear(notice: Notice): void {
    switch (notice.type) {
      case 'report':
        this.index.add(notice.changes)
        break
      case 'committed':
        this.index.refresh()
        break
      case 'evicted':
        this.events.evicted(notice.reason, notice.agesMs, notice.bytes)
        break
      case 'corrupt':
        this.events.corrupt(notice.entries, notice.detail)
        break
      case 'folder-changed':
        if (this.mending.parts.length === 0) {
          const parts = notice.parts.join(', ')
          this.events.warning(`the cache folder has changed under us (${parts}): mending it`)
        }
        if (!this.fault) this.mending.wait()
        this.mending.add(notice.parts)
        void this.writer.close()
        break
      case 'index-damaged':
        this.#damage ??= notice.detail
    }
  }
}
