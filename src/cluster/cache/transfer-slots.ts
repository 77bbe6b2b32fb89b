import { Allowance } from '../../concurrency/sharing/allowance.js'
import type { Work } from '../../concurrency/sharing/work.js'
import { SingleFlight } from '../../concurrency/single-flight.js'
import type { MemoryBudget } from '../../cache/memory-budget.js'
import type { Peers } from './cache-calls.js'

/**
 * Keeps to `server.max_transfers`. With several workers each holds some of the slots, so that most
 * transfers ask nobody. One that has none left gets the others' spare ones. After that, work gives
 * way: first its own, and then that of the other workers.
 */
export class TransferSlots {
  readonly allowance: Allowance
  readonly #searches = new SingleFlight<boolean>()

  constructor(
    limit: number,
    private readonly memory: MemoryBudget,
    onGiveWay?: (work: Work) => void,
    private readonly peers?: Pick<Peers, 'findSlots' | 'claimSlot'>,
  ) {
    const refusal = 'too many transfers at once (server.max_transfers)'
    this.allowance = new Allowance({ limit: peers ? 0 : limit, refusal, onGiveWay })
  }

  /** Returns a promise only if it has to ask or wait. */
  take(work: Work): Promise<void> | undefined {
    const { allowance, peers } = this
    if (!peers) return allowance.take(work, 1)
    return allowance.tryTake(work, 1) ? undefined : this.#takeAmong(peers, work)
  }

  giveBack(work: Work): void {
    this.allowance.giveBack(work, 1)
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

  async #takeAmong(peers: Pick<Peers, 'findSlots' | 'claimSlot'>, work: Work): Promise<void> {
    const { allowance } = this
    const findSpare = () => this.#searches.run('spare', () => peers.findSlots().catch(() => false))
    while (allowance.used >= allowance.limit && (await findSpare()));
    try {
      await allowance.take(work, 1)
    } catch (refusal) {
      if (work.interruption) throw refusal
      if (await findSpare()) return this.#takeAmong(peers, work)
      if (!(await peers.claimSlot(work.credential).catch(() => false))) throw refusal
      allowance.limit++
      allowance.add(work, 1)
    }
  }
}
