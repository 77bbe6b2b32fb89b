import { setTimeout } from 'node:timers/promises'
import { coalesced } from '../../concurrency/coalesced.js'
import { changeDocument } from '../../store/document-change.js'
import type { Documents, StoredDocument } from '../../store/documents.js'
import type { Entries } from '../../store/entries.js'
import { firstWrittenMs } from '../provenance.js'
import { append, decodeLog, emptyLog, encodeLog, type LogFile } from './log-file.js'
import type { Candidate, Removal, RemovalCalls } from './removal.js'
import { RemovalIndex } from './removal-index.js'

/** How old a replica's copy of the log may be. */
const SHARED_MS = 1000

interface Version {
  log: LogFile
  revision: string | undefined
  index?: RemovalIndex
}

/**
 * A server's latest purges and deletes, in a document of its store. By it, what was removed stays
 * removed although other servers have copies. The primary has it.
 */
export class RemovalLog implements RemovalCalls {
  readonly #document: StoredDocument
  #known: Version | undefined
  #readAtMs = -Infinity
  #changes: ((log: LogFile) => void)[] = []
  /** Reads and writes take turns, so that a slow read cannot bring back an older version. */
  readonly #sync = coalesced(() => this.#readAndChange())
  readonly #syncSoon = coalesced(async () => {
    await setTimeout(SHARED_MS, undefined, { ref: false })
    return this.#sync()
  })

  constructor(
    private readonly store: Entries,
    documents: Documents,
    private readonly warning: (message: string) => void,
  ) {
    this.#document = documents.open('removals.json')
  }

  async current(): Promise<Readonly<LogFile>> {
    return (await this.#version()).log
  }

  async index(): Promise<RemovalIndex> {
    const version = await this.#version()
    version.index ??= new RemovalIndex(version.log.removals)
    return version.index
  }

  /** `change` may be called again, on the version of another replica that was quicker. */
  async change(change: (log: LogFile) => void): Promise<void> {
    this.#changes.push(change)
    await this.#sync()
  }

  /** Until another server has shown up, a delete does not wait for the log, or fail with it. */
  async record(removal: Removal): Promise<void> {
    const add = (log: LogFile): void => append(log, [removal])
    if (removal.isPurge || (await this.current()).isFollowed) return this.change(add)
    this.#changes.push(add)
    this.#syncSoon().catch(() => {})
  }

  async close(): Promise<void> {
    if (this.#changes.length > 0) await this.#sync().catch(() => {})
  }

  /** For a server that follows it. */
  async follow(): Promise<Readonly<LogFile>> {
    if (!(await this.current()).isFollowed) {
      await this.change((log) => {
        log.isFollowed = true
      }).catch(() => {}) // A store that cannot be written deletes nothing either.
    }
    return this.current()
  }

  async isRemoved(candidate: Candidate): Promise<boolean> {
    return (await this.index()).covers(candidate)
  }

  /** Either a removal's walk finds the entry, or this finds the removal in the log. */
  async settle(candidate: Candidate): Promise<void> {
    const { key, writer, firstMs } = candidate
    const check = async (): Promise<void> => {
      const [info] = (await this.isRemoved(candidate)) ? await this.store.stat([key]) : []
      const isIt =
        info?.writer === writer && (firstMs === undefined || firstMs === firstWrittenMs(info))
      if (isIt) await this.store.purge([{ key, info }])
    }
    if (!this.#document.isShared) return check()
    this.#syncSoon()
      .then(check)
      .catch(() => {}) // The bucket's trouble is reported where it arises.
  }

  #version(): Version | Promise<Version> {
    const isFresh = !this.#document.isShared || performance.now() - this.#readAtMs < SHARED_MS
    return this.#known && isFresh ? this.#known : this.#sync()
  }

  async #readAndChange(): Promise<Version> {
    const changes = this.#changes.splice(0)
    if (changes.length === 0) return this.#read()
    await changeDocument(this.#document, 'the log of removals', async () => {
      const known = await this.#read()
      const log = { ...known.log, removals: [...known.log.removals] }
      for (const change of changes) change(log)
      const { bytes, forgotten } = encodeLog(log, this.#document.maxBytes)
      const onWritten = (revision: string): void => {
        if (forgotten.some(({ isPurge }) => isPurge))
          this.warning('the log of removals is full, and has forgotten its oldest purges')
        this.#known = { log, revision }
      }
      return { bytes, from: known.revision, onWritten }
    })
    return this.#known as Version
  }

  async #read(): Promise<Version> {
    if (this.#known && !this.#document.isShared) return this.#known
    const startMs = performance.now()
    const { bytes, revision } = (await this.#document.read()) ?? {}
    if (!this.#known || revision !== this.#known.revision) {
      const log = bytes && decodeLog(bytes)
      if (bytes && !log) this.warning('the log of removals is damaged, and starts afresh')
      this.#known = { log: log ?? emptyLog(), revision }
    }
    this.#readAtMs = startMs
    return this.#known
  }
}
