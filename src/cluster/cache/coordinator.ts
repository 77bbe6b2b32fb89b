import { type Load, NO_LOAD } from '../../cache/other-workers.js'
import { unknownUpload } from '../../cache/resumable-uploads.js'
import { KeyedMutex } from '../../concurrency/keyed-mutex.js'
import type { CacheCalls, CoordinatorCalls } from './cache-calls.js'

interface Member {
  cache: CacheCalls
  slots: number
  load: Load
}

/** Stands between the workers' caches, in the primary. A worker that fails to answer has ended. */
export class Coordinator {
  readonly #members = new Set<Member>()
  readonly #turns = new KeyedMutex()
  readonly #slotSearches = new KeyedMutex()

  constructor(private readonly maxTransfers: number) {}

  join(cache: CacheCalls, left?: Promise<unknown>): CoordinatorCalls {
    const member: Member = { cache, slots: 0, load: NO_LOAD }
    // It counts from its first call, so that nobody waits for one that is still loading.
    const enrol = (): void => void this.#members.add(member)
    void left?.then(() => this.#members.delete(member))
    return {
      inTurn: (key, task) => this.#turns.run(key, task),
      findSlots: () => {
        enrol()
        return this.#slotSearches.run('slots', () => this.#findSlots(member))
      },
      claimSlot: async (credential) => {
        for (const other of this.#others(member).sort((a, b) => b.slots - a.slots)) {
          if (!(await other.cache.yieldSlotTo(credential).catch(() => false))) continue
          other.slots--
          member.slots++
          return true
        }
        return false
      },
      shareLoad: async (load, isUrgent) => {
        enrol()
        member.load = load
        const told = isUrgent ? this.#others(member) : []
        await Promise.allSettled(told.map((other) => other.cache.hearLoad(this.#loadBeside(other))))
        return this.#loadBeside(member)
      },
      committedBytes: async (id) => (await this.#holderOf(id, member))?.committedBytes,
      resume: async (id, ...part) => {
        const holder = await this.#holderOf(id, member)
        if (!holder) throw unknownUpload()
        return holder.cache.resume(id, ...part)
      },
      drop: async (id, onlyIfPaused) => {
        await Promise.allSettled(
          this.#others(member).map((one) => one.cache.drop(id, onlyIfPaused)),
        )
      },
    }
  }

  #loadBeside(member: Member): Load {
    return this.#others(member).reduce((sum, other) => sumOf(sum, other.load), NO_LOAD)
  }

  #others(member: Member): Member[] {
    return [...this.#members].filter((other) => other !== member)
  }

  get #unassignedSlots(): number {
    return [...this.#members].reduce((left, { slots }) => left - slots, this.maxTransfers)
  }

  async #findSlots(member: Member): Promise<boolean> {
    if (this.#unassignedSlots === 0) {
      const takeBack = async (other: Member): Promise<void> => {
        const yielded = await other.cache.yieldSlots()
        other.slots -= yielded
      }
      await Promise.allSettled(this.#others(member).map(takeBack))
    }
    const granted = Math.ceil(this.#unassignedSlots / 2)
    if (granted === 0) return false
    member.slots += granted
    await member.cache.addSlots(granted)
    return true
  }

  async #holderOf(id: string, asker: Member) {
    const answers = await Promise.all(
      this.#others(asker).map(async ({ cache }) => {
        const committedBytes = await cache.committedBytes(id).catch(() => undefined)
        return committedBytes === undefined ? [] : { cache, committedBytes }
      }),
    )
    return answers.flat().sort((a, b) => b.committedBytes - a.committedBytes)[0]
  }
}

function sumOf(a: Load, b: Load): Load {
  const sums = new Map(Object.entries(a.byCredential))
  for (const [name, held] of Object.entries(b.byCredential)) {
    sums.set(name, (sums.get(name) ?? 0) + held)
  }
  return {
    byCredential: Object.fromEntries(sums),
    transfers: a.transfers + b.transfers,
    expectedBytes: a.expectedBytes + b.expectedBytes,
    pausedUploads: a.pausedUploads + b.pausedUploads,
  }
}
