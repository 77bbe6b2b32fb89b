/** What the caches of a server's workers ask of each other, so that they act as one. */
import type { Pull } from '../../concurrency/calls/pull.js'

export interface Load {
  transfers: number
  /** Of all uploads that are open. */
  expectedBytes: number
  pausedUploads: number
  /** The transfers of each credential. */
  byCredential: Record<string, number>
}

export const NO_LOAD: Load = { transfers: 0, expectedBytes: 0, pausedUploads: 0, byCredential: {} }

/** A part's content. It ends with `pause` if the client broke off. */
export type PullChunk = Pull<Buffer | 'pause'>

/** A client that resumes an upload may reach another worker than the one that holds it. */
export interface HeldUploads {
  /** Undefined for an upload that is not held. */
  committedBytes(id: string): Promise<number | undefined>
  /** As `ResumableUpload.attach`. */
  resume(
    id: string,
    offset: number,
    pull: PullChunk,
    displace: () => Promise<void>,
  ): Promise<number | undefined>
  drop(id: string, onlyIfPaused: boolean): Promise<void>
}

/** One worker's cache, as the hub calls it. */
export interface Peer extends HeldUploads {
  /** Gives up some of the transfer slots that it is not using, and says how many. */
  yieldSlots(): Promise<number>
  /** Gives up a slot that is in use, if its holder has to give way to this credential. */
  yieldSlotTo(credential: string): Promise<boolean>
  addSlots(count: number): Promise<void>
  hearLoad(ofOthers: Load): Promise<void>
}

/** All the others, as one worker calls them. */
export interface Peers extends HeldUploads {
  /** Runs a task while no other worker runs one for that key. */
  inTurn(key: string, task: () => Promise<void>): Promise<void>
  /** Calls `addSlots`, or resolves to false if every slot is in use. */
  findSlots(): Promise<boolean>
  /** Resolves to true if another worker has given up a slot, which is then the caller's. */
  claimSlot(credential: string): Promise<boolean>
  /** Resolves to the sum of what the others have last said. An urgent one reaches them first. */
  shareLoad(own: Load, isUrgent: boolean): Promise<Load>
}

export type JoinPeers = (own: Peer) => Peers
