/** What the workers' caches and the coordinator in the primary ask of each other. */
import type { HeldUploads, Load } from '../../cache/other-workers.js'
import type { SentPart } from './forwarded-part.js'

interface UploadCalls extends Omit<HeldUploads, 'resume'> {
  resume(id: string, ...part: SentPart): Promise<number | undefined>
}

/** One worker's cache, as the coordinator calls it. */
export interface CacheCalls extends UploadCalls {
  /** Gives up some of the transfer slots that it is not using, and says how many. */
  yieldSlots(): Promise<number>
  /** Gives up a slot that is in use, if its holder has to give way to this credential. */
  yieldSlotTo(credential: string): Promise<boolean>
  addSlots(count: number): Promise<void>
  hearLoad(ofOthers: Load): Promise<void>
}

/** All the other caches, as one worker calls them. */
export interface CoordinatorCalls extends UploadCalls {
  /** Runs a task while no other worker runs one for that key. */
  inTurn(key: string, task: () => Promise<void>): Promise<void>
  /** Calls `addSlots`, or resolves to false if every slot is in use. */
  findSlots(): Promise<boolean>
  /** Resolves to true if another worker has given up a slot, which is then the caller's. */
  claimSlot(credential: string): Promise<boolean>
  /** Resolves to the sum of what the others have last said. An urgent one reaches them first. */
  shareLoad(own: Load, isUrgent: boolean): Promise<Load>
}
