import v8 from 'node:v8'
import { Worker } from 'node:worker_threads'
import { yieldIfBusy } from '../concurrency/pacing.js'
import { Semaphore } from '../concurrency/semaphore.js'
import { tooManyItems } from '../content/action-result.js'
import { RESULT_TASKS } from '../content/result-tasks.js'
import { CacheError, type ErrorCode, systemCode } from '../errors.js'
import { type MemoryBudget, OWN_WORK } from './memory-budget.js'

type Tasks = typeof RESULT_TASKS
type Outcome<Name extends keyof Tasks> = ReturnType<Tasks[Name]>

export interface Question {
  name: keyof Tasks
  args: Uint8Array
}

/** The outcome's lists come in pages, since reading a long one at once would hold the loop too. */
export type Answer =
  | { outcome: Uint8Array; pages: [list: string, items: Uint8Array][] }
  | { code: ErrorCode | undefined; message: string }

/** Up to this a task takes microseconds, and up to the next a few milliseconds at worst. */
export const TINY_RESULT_BYTES = 4 * 1024
const MAX_INLINE_BYTES = 32 * 1024
/** The thread then ends, which gives back its heap. */
const IDLE_MS = 10_000
/** A task on more than this gets a thread to itself, with the larger heap. */
const LARGE_BYTES = 8 * 1024 * 1024
/** What such a thread takes beyond its caller's claim, in times the value's length. */
const THREAD_FACTOR = 3
/** Enough for real results of those lengths. Two bytes of a made-up one can become an object. */
const HEAP_MIB = { usual: 96, large: 136, twoLarge: 192, young: 8 }

/**
 * Runs result tasks without holding the event loop. Parsing JSON cannot be done in steps, so the
 * tasks on a large value go to a thread, one at a time.
 */
export class ResultTaskRunner {
  readonly #turn = new Semaphore(1)
  #worker: Worker | undefined
  #idleTimer: NodeJS.Timeout | undefined

  constructor(private readonly memory: MemoryBudget) {}

  run<Name extends keyof Tasks>(
    name: Name,
    ...args: Parameters<Tasks[Name]>
  ): Outcome<Name> | Promise<Outcome<Name>> {
    const task = RESULT_TASKS[name] as (...args: unknown[]) => Outcome<Name>
    const [value, other] = args
    const bytes = value.length + (Buffer.isBuffer(other) ? other.length : 0)
    if (bytes > MAX_INLINE_BYTES) return this.#runApart(name, args, bytes) as Promise<Outcome<Name>>
    const turn = bytes > TINY_RESULT_BYTES ? yieldIfBusy() : undefined
    return turn ? turn.then(() => task(...args)) : task(...args)
  }

  async close(): Promise<void> {
    clearTimeout(this.#idleTimer)
    const worker = this.#worker
    this.#worker = undefined
    await worker?.terminate()
  }

  async #runApart(name: keyof Tasks, args: unknown[], bytes: number): Promise<unknown> {
    const answer = await this.#turn.run(async () => {
      await yieldIfBusy()
      const ask = (heapMib: number) => this.#ask({ name, args: v8.serialize(args) }, heapMib)
      if (bytes <= LARGE_BYTES) return ask(HEAP_MIB.usual)
      await this.close()
      return this.memory.run(OWN_WORK, (work) => {
        work.add(THREAD_FACTOR * Math.min(bytes, 2 * LARGE_BYTES))
        return ask(name === 'compare' ? HEAP_MIB.twoLarge : HEAP_MIB.large).finally(() =>
          this.close(),
        )
      })
    })
    if ('message' in answer) {
      throw answer.code ? new CacheError(answer.code, answer.message) : new Error(answer.message)
    }
    const outcome: Record<string, unknown[]> = v8.deserialize(answer.outcome)
    for (const [list, items] of answer.pages) {
      await yieldIfBusy()
      outcome[list]?.push(...v8.deserialize(items))
    }
    return outcome
  }

  #ask(question: Question, heapMib: number): Promise<Answer> {
    clearTimeout(this.#idleTimer)
    this.#worker ??= this.#start(heapMib)
    const worker = this.#worker
    return new Promise((resolve, reject) => {
      let failure = new CacheError('unavailable', 'the thread for large results has ended')
      const onError = (error: Error): void => {
        if (systemCode(error) === 'ERR_WORKER_OUT_OF_MEMORY') failure = tooManyItems()
      }
      const onExit = (): void => reject(failure)
      worker.on('error', onError).once('exit', onExit)
      worker.once('message', (answer: Answer) => {
        worker.off('error', onError).off('exit', onExit).unref()
        this.#idleTimer = setTimeout(() => this.close(), IDLE_MS).unref()
        resolve(answer)
      })
      worker.ref()
      worker.postMessage(question, [question.args.buffer as ArrayBuffer])
    })
  }

  #start(heapMib: number): Worker {
    const worker = new Worker(new URL('./result-worker.js', import.meta.url), {
      name: 'aria-cache results',
      // The host program's flags, such as --input-type, need not suit a worker.
      execArgv: [],
      resourceLimits: { maxOldGenerationSizeMb: heapMib, maxYoungGenerationSizeMb: HEAP_MIB.young },
    })
    worker.on('error', () => {}) // It exits.
    return worker.once('exit', () => {
      if (this.#worker === worker) this.#worker = undefined
    })
  }
}
