import type { EntriesQuery, EntryDetails } from '../api/entries.js'
import type { Cache } from '../cache/cache.js'
import { type Caller, keyFor } from '../cache/caller.js'
import { isComplete } from '../cache/completeness.js'
import { type ActionResult, referencesOf, resultAsJson } from '../content/action-result.js'
import { KINDS } from '../store/key.js'
import type { Store } from '../store/store.js'
import { storedName, summaryOf } from './entry-names.js'

/**
 * The entries under a key in the caller's own namespace. Blobs are also looked for in fallbacks.
 */
export async function inspect(
  store: Store,
  cache: Cache,
  caller: Caller,
  query: Pick<EntriesQuery, 'kind' | 'key'>,
): Promise<EntryDetails[]> {
  const kinds = query.kind ? [query.kind] : KINDS
  const keys = kinds.map((kind) => keyFor(caller, kind, storedName(kind, query.key)))
  const infos = await store.stat(keys)
  const entries: EntryDetails[] = []
  for (const [at, key] of keys.entries()) {
    const found = key.kind === 'ac' ? await cache.results.stored(key) : { info: infos[at] }
    if (!found?.info) continue
    const { info } = found
    entries.push({
      ...summaryOf({ key, info }),
      attributes: info.attributes === undefined ? undefined : JSON.parse(info.attributes),
      ...('result' in found && found.result && (await detailsOf(found.result, cache, caller))),
    })
  }
  return entries
}

async function detailsOf(
  result: ActionResult,
  { blobs }: Cache,
  caller: Caller,
): Promise<Pick<EntryDetails, 'result' | 'blobs' | 'isComplete'>> {
  const references = referencesOf(result)
  const needed = [...references.blobs, ...references.trees, ...references.directories]
  const missing = new Set(await blobs.missing(caller, needed))
  return {
    result: JSON.parse(resultAsJson(result.message).toString()),
    blobs: needed.map((blob) => ({ ...blob, isPresent: !missing.has(blob) })),
    isComplete: await isComplete(blobs, caller, references),
  }
}
