import type { Work } from '../concurrency/sharing/work.js'
import type { Part } from './resumable-upload.js'

export interface Load {
  transfers: number
  /** Of all uploads that are open. */
  expectedBytes: number
  pausedUploads: number
  /** The transfers of each credential. */
  byCredential: Record<string, number>
}

export const NO_LOAD: Load = { transfers: 0, expectedBytes: 0, pausedUploads: 0, byCredential: {} }

/** Runs a task while no other for that key runs in any worker. */
export type InTurn = <Result>(key: string, task: () => Promise<Result>) => Promise<Result>

/** A client that resumes an upload may reach another worker than the one that holds it. */
export interface HeldUploads {
  /** Undefined for an upload that is not held. */
  committedBytes(id: string): Promise<number | undefined>
  /** As `ResumableUpload.attach`. */
  resume(id: string, part: Part): Promise<number | undefined>
  drop(id: string, onlyIfPaused: boolean): Promise<void>
}

/** What a cache needs of a server's other workers, so that all act as one. */
export interface OtherWorkers {
  inTurn: InTurn
  uploads: HeldUploads
  /** Takes one of `Transfers.slots`, which the workers share. Returns a promise only to ask or wait. */
  takeSlot(work: Work): Promise<void> | undefined
}
