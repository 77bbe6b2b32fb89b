import { pacedRuns, yieldIfBusy } from '../concurrency/pacing.js'
import type { Digest } from '../content/digest.js'
import { childrenOfDirectory } from '../content/tree.js'
import { CacheError, isCacheError } from '../errors.js'
import type { BlobSource } from './blobs.js'
import type { Caller } from './caller.js'

/** The largest Tree or Directory message that is read. */
export const MAX_TREE_BYTES = 32 * 1024 * 1024
const MAX_DIRECTORIES = 500_000
/** A Directory's place in the walk: its digest, and its id in a map. */
const PENDING_BYTES = 256

/** Some files of a Directory. The step after its last file has the whole message. */
export interface WalkStep {
  files: Digest[]
  whole?: { digest: Digest; bytes: Buffer }
}

export function idOf({ hash, sizeBytes }: Digest): string {
  return `${hash}/${sizeBytes}`
}

/** Whether reading a Tree or Directory has failed because of what it holds. */
export function isUnreadable(error: unknown): boolean {
  return isCacheError(error, 'bad-request') || isCacheError(error, 'too-large')
}

/**
 * Goes through each REAPI Directory under the roots once, breadth first. One that is missing or is
 * no Directory ends in a step of undefined.
 */
export async function* walkDirectories(
  blobs: BlobSource,
  caller: Caller,
  roots: readonly Digest[],
): AsyncGenerator<WalkStep | undefined> {
  // A Map's iterator also visits what is added on the way.
  const pending = new Map<string, Digest>()
  const add = async (digests: readonly Digest[]): Promise<void> => {
    const before = pending.size
    for (const digest of digests)
      if (pending.size <= MAX_DIRECTORIES) pending.set(idOf(digest), digest)
    if (pending.size > before) await caller.work.take((pending.size - before) * PENDING_BYTES)
  }
  for await (const run of pacedRuns(roots, 1000)) await add(run)
  for (const digest of pending.values()) {
    if (pending.size > MAX_DIRECTORIES) {
      throw new CacheError('too-large', `a tree has at most ${MAX_DIRECTORIES} directories`)
    }
    const held = await blobs.hold(caller, digest, MAX_TREE_BYTES)
    try {
      for (const { files, directories } of held ? childrenOfDirectory(held.plain) : []) {
        await add(directories)
        yield { files }
        await yieldIfBusy()
      }
      yield held && { files: [], whole: { digest, bytes: held.plain } }
    } catch (error) {
      if (!isUnreadable(error)) throw error
      yield undefined
    } finally {
      held?.close()
    }
    if (!held) await yieldIfBusy()
  }
}
