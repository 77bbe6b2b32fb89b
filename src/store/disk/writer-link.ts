import { MessageChannel, Worker } from 'node:worker_threads'
import { CacheError, messageOf } from '../../errors.js'
import type { PackedKey } from '../key.js'
import type { StoreEvents } from '../status.js'
import type { Batch, Command, Notice, Opening, WriterSetup } from './writer-messages.js'
import { killIfStuck } from './writer-watchdog.js'

interface Awaited {
  resolve(outcome: boolean): void
  reject(error: Error): void
}

/** A batch this large goes at once, so that the writer is busy while we read more requests. */
const EAGER_COMMANDS = 8

/** One life of the writer thread. What is asked of it goes over in batches. */
export class WriterLink {
  /** False once the writer has found its folder changed. */
  hasFolder = true
  readonly #ready: Promise<boolean>
  /** Resolves, with the cause, when the thread has ended. */
  readonly ended: Promise<string>
  readonly #worker: Worker
  readonly #commitsSeen = new BigInt64Array(new SharedArrayBuffer(8))
  /**
   * By id. Not a Map: one that is filled and emptied this fast leaves old tables behind, which keep
   * finished requests alive until a full collection.
   */
  readonly #awaited: (Awaited | undefined)[] = []
  readonly #freeIds: number[] = []
  #commands: Command[] = []
  #ids: number[] = []
  #payloads: Buffer[] = []
  #touches: Batch['touches'] = []
  #flushScheduled = false
  #isAlive = true
  #hasReported = false

  constructor(
    setup: Omit<WriterSetup, 'commitsSeen'>,
    /** Replies and commits are acknowledged once what it returns has resolved. */
    onNotice: (notice: Notice) => Promise<void> | undefined,
    events: Pick<StoreEvents, 'warning'>,
  ) {
    const lifeline = new MessageChannel()
    this.#worker = new Worker(new URL('./writer-thread.js', import.meta.url), {
      name: 'aria-cache store',
      workerData: { ...setup, commitsSeen: this.#commitsSeen, lifeline: lifeline.port2 },
      transferList: [lifeline.port2],
      // The host program's flags, such as --input-type, need not suit a writer.
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: 3 },
    })
    let cause = 'it was stopped'
    this.#worker.on('error', (error) => {
      cause = messageOf(error)
    })
    this.ended = new Promise((resolve) => {
      this.#worker.on('exit', () => {
        this.#isAlive = false
        for (const awaited of this.#awaited) awaited?.reject(restarting())
        resolve(cause)
      })
    })
    void killIfStuck(lifeline.port1, this.ended, events)
    this.#ready = new Promise((resolve) => {
      this.ended.then(() => resolve(false))
      this.#worker.on('message', (notice: Notice) => {
        if (notice.type === 'folder-changed') this.hasFolder = false
        const unseen = onNotice(notice)
        if (unseen) void unseen.then(this.#acknowledger(notice))
        else this.#acknowledger(notice)()
        if (notice.type !== 'report') return
        this.#hasReported = true
        resolve(true)
      })
    })
  }

  get isServing(): boolean {
    return this.#isAlive && this.#hasReported
  }

  /** The writer touches no file before this. It resolves once the store has been recovered. */
  async open(opening: Opening): Promise<void> {
    this.#worker.postMessage(opening)
    if (!(await this.#ready)) throw new Error(await this.ended)
  }

  /** In place of `open`. */
  async abandon(): Promise<void> {
    await this.#worker.terminate()
  }

  ask(command: Command, payload?: Buffer): Promise<boolean> {
    if (!this.#isAlive) return Promise.reject(restarting())
    const id = this.#freeIds.pop() ?? this.#awaited.length
    this.#commands.push(command)
    this.#ids.push(id)
    if (payload) this.#payloads.push(payload)
    if (this.#commands.length >= EAGER_COMMANDS) this.#flush()
    else this.#scheduleFlush()
    return new Promise((resolve, reject) => {
      this.#awaited[id] = { resolve, reject }
    })
  }

  touch(key: PackedKey, usedMs: number): void {
    this.#touches.push([key, usedMs])
    this.#scheduleFlush()
  }

  /** Lets the writer finish what it was sent and commit the index. */
  async close(): Promise<void> {
    this.ask({ op: 'close' }).catch(() => {}) // The thread's end is its answer.
    await this.ended
  }

  #scheduleFlush(): void {
    if (this.#flushScheduled) return
    this.#flushScheduled = true
    setImmediate(() => {
      this.#flushScheduled = false
      if (this.#commands.length + this.#touches.length > 0) this.#flush()
    })
  }

  #flush(): void {
    const payloads = Buffer.allocUnsafeSlow(
      this.#payloads.reduce((sum, part) => sum + part.length, 0),
    )
    let at = 0
    for (const part of this.#payloads) at += part.copy(payloads, at)
    const batch: Batch = {
      commands: this.#commands,
      ids: this.#ids,
      payloads,
      touches: this.#touches,
    }
    this.#worker.postMessage(batch, at > 0 ? [payloads.buffer] : [])
    this.#commands = []
    this.#ids = []
    this.#payloads = []
    this.#touches = []
  }

  /** Takes a report's replies off the list at once, since they hold even if the thread ends now. */
  #acknowledger(notice: Notice): () => void {
    if (notice.type === 'committed') return () => this.#acknowledgeCommit()
    const replies = notice.type === 'report' ? notice.replies : []
    const awaited = replies.map(({ id }) => {
      const one = this.#awaited[id]
      this.#awaited[id] = undefined
      this.#freeIds.push(id)
      return one
    })
    return () => {
      for (const [at, reply] of replies.entries()) {
        if ('outcome' in reply) awaited[at]?.resolve(reply.outcome)
        else awaited[at]?.reject(new CacheError(reply.failure.code, reply.failure.message))
      }
    }
  }

  #acknowledgeCommit(): void {
    Atomics.add(this.#commitsSeen, 0, 1n)
    Atomics.notify(this.#commitsSeen, 0)
  }
}

function restarting(): CacheError {
  return new CacheError('unavailable', 'the writer thread is restarting')
}
