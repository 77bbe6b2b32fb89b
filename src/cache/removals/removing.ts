/** How deletes, purges and the writes that other servers pass on meet the log of removals. */
import { setTimeout } from 'node:timers/promises'
import { CacheError, messageOf } from '../../errors.js'
import type { EntryKey } from '../../store/key.js'
import type { Caller } from '../caller.js'
import { type CacheContext, stampOf } from '../context.js'
import { newRemoval, type Removal } from './removal.js'

/** The log comes first, so that nothing can return behind the work. A full disk must not stop that. */
export async function removing<Result>(
  { removals }: CacheContext,
  removal: Removal,
  work: () => Promise<Result>,
): Promise<Result> {
  const failure = await removals.record(removal).catch((cause: unknown) => ({ cause }))
  const result = await work()
  if (failure) {
    const message = `it is removed here, but another server could put it back: ${messageOf(failure.cause)}`
    throw new CacheError('unavailable', message, failure)
  }
  // A write in the same millisecond would count as an earlier one.
  if (Date.now() === removal.atMs) await setTimeout(2)
  return result
}

export function deleteEntry(context: CacheContext, key: EntryKey): Promise<boolean> {
  const removal = newRemoval({ kind: key.kind, namespace: key.namespace, key: key.name })
  return removing(context, removal, () => context.store.delete(key))
}

/** Runs a write, unless it was first made at another server and has been removed here since. */
export function unlessRemoved<Result>(
  { removals }: CacheContext,
  caller: Caller,
  key: EntryKey,
  write: () => Promise<Result>,
): Promise<Result> {
  if (caller.firstWrittenMs === undefined) return write()
  const candidate = { key, writer: stampOf(caller).writer, firstMs: caller.firstWrittenMs }
  return removals.isRemoved(candidate).then(async (isRemoved) => {
    if (isRemoved) throw new CacheError('removed', 'it was purged or deleted after it was written')
    const result = await write()
    await removals.settle(candidate)
    return result
  })
}
