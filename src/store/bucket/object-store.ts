import { retrying } from '../../net/retry.js'
import type { ByteSource } from '../record-stream.js'
import type { ObjectNames } from './object-names.js'

export interface ObjectFacts {
  bytes: number
  /** Of the last write or touch. It may be rounded down to a second. */
  modifiedMs: number
  /** Opaque. It changes whenever the content does, and a touch may change it too. */
  version: string
}

export type ListedObject = Omit<ObjectFacts, 'version'> & { name: string }
export type Download = ObjectFacts & { body: ByteSource & { close(): void } }
/** A listing that is given `start` begins with this page again. */
export type Page = { objects: ListedObject[]; start: string | undefined }
/** Write only if there is no such object, or only over the one with this version. */
export type Condition = { ifAbsent: true } | { ifVersion: string }
/** The object's new version, or undefined if the condition did not hold. */
export type Outcome = Promise<string | undefined>

/** A service without conditional writes takes only one replica. */
export type Fitness = { takesReplicas: boolean }

export interface PutOptions {
  timeoutMs?: number
  /** Whether an object that others have written since was made from the one that is being put. */
  isDescendant?(content: Buffer): boolean
}

/** In place of the version of a write that succeeded and has been replaced. It matches no object. */
export const REPLACED = 'replaced'
export const MIN_HEAD_BYTES = 5 * 1024 * 1024

/** An object whose head comes last, since a record's header is known only at its end. */
export interface Upload {
  /** Copies in what follows the head. An upload costs nothing until this is called. */
  append(bytes: Buffer): Promise<void>
  end(head: Buffer): Promise<void>
  /** Makes it visible, perhaps with the time of its start. It may be tried again if refused. */
  commit(condition: Condition | undefined): Outcome
  /** Drops what was not committed. It never fails. */
  close(): Promise<void>
}

export interface Uploads {
  /** At least MIN_HEAD_BYTES. An object that is no larger is put whole. */
  headBytes: number
  /** The memory that one upload holds, with its head. */
  heldBytes: number
  start(name: string): Upload
}

/**
 * What a driver offers. It retries, paces its writes, and knows its own write when the answer was
 * lost. An absent object gives undefined, and a failure is a CacheError of `unavailable`.
 */
export interface ObjectStore {
  /** The service's name in messages. */
  readonly title: string
  readonly names: ObjectNames
  /** The service's time, or up to a second before it. Replicas' own clocks need not agree. */
  nowMs(): number
  /** Runs before any change, and throws a SetupError if the bucket is unfit. */
  check(): Promise<Fitness>
  /** The body must be closed. */
  get(name: string, firstBytes?: number): Promise<Download | undefined>
  put(name: string, bytes: Buffer, condition?: Condition, options?: PutOptions): Outcome
  /** A put over whatever is there, which no touch undoes, and which undoes no later write. */
  overwrite(name: string, bytes: Buffer): Outcome
  uploads(maxObjectBytes: number): Uploads
  /** Renews `modifiedMs`, on condition of the version. */
  touch(name: string, facts: ObjectFacts): Outcome
  /** Both deletes resolve only when none of their attempts is still expected to arrive. */
  delete(name: string): Promise<void>
  /** Takes up to a page of names. Resolves to those that were kept, each with its reason. */
  deleteMany(names: string[], signal: AbortSignal): Promise<Map<string, string>>
  /** In the order of their names, but for the place of a slash. */
  pages(prefix: string, start?: string, signal?: AbortSignal): AsyncIterable<Page>
  /** Removes what abandoned uploads have left. */
  sweep(): Promise<void>
  close(): Promise<void>
}

type Getter = Pick<ObjectStore, 'get'>

/** An object in memory, cut off after `maxBytes`. */
export function readObject(bucket: Getter, name: string, maxBytes: number) {
  let object: Download | undefined
  // It may have been replaced before the rest of a broken body could be asked for.
  const onceMore = { attempts: 2, firstPauseMs: 0, maxWaitMs: 0, when: () => object !== undefined }
  return retrying(onceMore, async () => {
    object = await bucket.get(name)
    if (!object) return undefined
    const { body, ...facts } = object
    return { ...facts, content: await body.take(maxBytes).finally(() => body.close()) }
  })
}

export async function versionOf(bucket: Getter, name: string): Promise<string | undefined> {
  const object = await bucket.get(name, 1)
  await object?.body.skip(1).finally(() => object.body.close())
  return object?.version
}

/** On condition that the object is as it was last read. */
export function ifStill(version: string | undefined): Condition {
  return version === undefined ? { ifAbsent: true } : { ifVersion: version }
}
