import type { MemoryBudget } from '../../cache/memory-budget.js'
import type { Allowance } from '../../concurrency/sharing/allowance.js'
import type { Work } from '../../concurrency/sharing/work.js'
import { SingleFlight } from '../../concurrency/single-flight.js'
import type { CoordinatorCalls } from './cache-calls.js'

/**
 * One worker's part of `server.max_transfers`. Each worker holds some of the slots, so that most
 * transfers ask nobody. One that has none left gets the others' spare ones. After that, work gives
 * way: first its own, and then that of the other workers.
 */
export class TransferSlots {
  readonly #searches = new SingleFlight<boolean>()

  constructor(
    private readonly allowance: Allowance,
    private readonly memory: MemoryBudget,
    private readonly coordinator: CoordinatorCalls,
  ) {
    allowance.limit = 0
  }

  /** Returns a promise only if it has to ask or wait. */
  take(work: Work): Promise<void> | undefined {
    return this.allowance.tryTake(work, 1) ? undefined : this.#search(work)
  }

  add(count: number): void {
    this.allowance.limit += count
  }

  yieldSpare(): number {
    const count = Math.ceil((this.allowance.limit - this.allowance.used) / 2)
    this.allowance.limit -= count
    return count
  }

  /** Gives up a slot if a transfer of this credential would have got one here. */
  yieldTo(credential: string): Promise<boolean> {
    return this.memory.run(credential, async (standIn) => {
      try {
        await this.allowance.take(standIn, 1)
      } catch {
        return false
      }
      this.allowance.limit--
      return true
    })
  }

  async #search(work: Work): Promise<void> {
    const { allowance, coordinator } = this
    const findSpare = () =>
      this.#searches.run('spare', () => coordinator.findSlots().catch(() => false))
    while (allowance.used >= allowance.limit && (await findSpare()));
    try {
      await allowance.take(work, 1)
    } catch (refusal) {
      if (work.interruption) throw refusal
      if (await findSpare()) return this.#search(work)
      if (!(await coordinator.claimSlot(work.credential).catch(() => false))) throw refusal
      allowance.limit++
      allowance.add(work, 1)
    }
  }
}
