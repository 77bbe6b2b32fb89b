import { Thread } from '../concurrency/calls/thread.js'
import { yieldIfBusy } from '../concurrency/pacing.js'
import { Semaphore } from '../concurrency/semaphore.js'
import { tooManyItems } from '../content/action-result.js'
import { RESULT_TASKS } from '../content/result-tasks.js'
import { type MemoryBudget, OWN_WORK } from './memory-budget.js'
import type { ResultThreadCalls } from './result-worker.js'

type Tasks = typeof RESULT_TASKS
type Outcome<Name extends keyof Tasks> = ReturnType<Tasks[Name]>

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
  #thread: Thread<ResultThreadCalls> | undefined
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
    await this.#thread?.close()
  }

  #runApart(name: keyof Tasks, args: unknown[], bytes: number): Promise<unknown> {
    return this.#turn.run(async () => {
      await yieldIfBusy()
      if (bytes <= LARGE_BYTES) return this.#ask(name, args, HEAP_MIB.usual)
      await this.close()
      return this.memory.run(OWN_WORK, (work) => {
        work.add(THREAD_FACTOR * Math.min(bytes, 2 * LARGE_BYTES))
        const heapMib = name === 'compare' ? HEAP_MIB.twoLarge : HEAP_MIB.large
        return this.#ask(name, args, heapMib).finally(() => this.close())
      })
    })
  }

  async #ask(name: keyof Tasks, args: unknown[], heapMib: number): Promise<unknown> {
    clearTimeout(this.#idleTimer)
    if (!this.#thread?.isOpen) this.#thread = startThread(heapMib)
    const { calls, worker } = this.#thread
    const lists: Record<string, unknown[]> = {}
    worker.ref()
    try {
      const outcome = await calls.run(name, args, async (list, items) => {
        lists[list] ??= []
        lists[list].push(...items)
        await yieldIfBusy()
      })
      return outcome && { ...outcome, ...lists }
    } finally {
      if (this.#thread.isOpen) worker.unref()
      this.#idleTimer = setTimeout(() => this.close(), IDLE_MS).unref()
    }
  }
}

function startThread(heapMib: number): Thread<ResultThreadCalls> {
  return new Thread(new URL('./result-worker.js', import.meta.url), {
    job: 'large results',
    resourceLimits: { maxOldGenerationSizeMb: heapMib, maxYoungGenerationSizeMb: HEAP_MIB.young },
    outOfMemory: tooManyItems,
  })
}
