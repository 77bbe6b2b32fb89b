import fs from 'node:fs/promises'
import type { Cache } from '../../cache/cache.js'
import type { Caller } from '../../cache/caller.js'
import { MAX_VALUE_BYTES } from '../../cache/result-checker.js'
import { inParallel } from '../../concurrency/semaphore.js'
import { asResultMessage } from '../../content/action-result.js'
import { uploadOf } from '../../content/upload.js'
import { CacheError, messageOf, SetupError } from '../../errors.js'
import { type SourceFile, uploadFrom } from './bazel-remote-folder.js'

/** Enough for small entries to share their syncs. */
const LANES = 16

/**
 * Stores files under the rules for any upload. `onDone` hears of each, with the reason if it was
 * left out. A failure of the store itself ends the import.
 */
export async function importFiles(
  files: readonly SourceFile[],
  cache: Cache,
  caller: Caller,
  onDone: (file: SourceFile, problem?: string) => void,
): Promise<void> {
  await inParallel(files, LANES, async (file) => {
    try {
      await importFile(file, cache, caller)
      onDone(file)
    } catch (error) {
      if (error instanceof CacheError && ['unavailable', 'no-room'].includes(error.code)) {
        throw new SetupError(
          `the import stopped at ${file.path}: ${error.message}. It is safe to run again.`,
        )
      }
      onDone(file, messageOf(error))
    }
  })
}

async function importFile(
  source: SourceFile,
  { blobs, results }: Cache,
  caller: Caller,
): Promise<void> {
  const file = await fs.open(source.path)
  try {
    if (source.kind === 'cas')
      return await blobs.put(caller, source.hash, await uploadFrom(source, file))
    if (source.fileBytes > MAX_VALUE_BYTES) throw new Error('it is over the limit for AC values')
    const value = await file.readFile()
    if (source.kind === 'ac' && (value.length === 0 || !asResultMessage(value))) {
      throw new Error('it is not an ActionResult')
    }
    await results.put(caller, source.hash, uploadOf(value), (await file.stat()).mtimeMs)
  } finally {
    await file.close()
  }
}
