import type { Cache } from '../cache/cache.js'
import { type Caller, keyFor } from '../cache/caller.js'
import { storedName } from '../cache/removals/removal.js'
import { pacedRuns } from '../concurrency/pacing.js'
import { isSpliced } from '../store/chunk-list.js'
import type { Entries } from '../store/entries.js'
import { KINDS } from '../store/key.js'
import { hasTwin } from '../store/reader-share.js'
import { summaryOf } from './entry-summary.js'
import type { EntriesQuery, EntryDetails } from './schemas/entries.js'

/**
 * The entries under a key in the caller's own namespace and its readers' downloads, as the JSON of `entries`, or undefined if
 * there is none. Blobs are also looked for in fallbacks. A result's JSON can have tens of megabytes,
 * so the text is put together piece by piece.
 */
export async function inspect(
  store: Entries,
  cache: Cache,
  caller: Caller,
  query: EntriesQuery,
): Promise<Buffer[] | undefined> {
  const { readerShare: share, resultTasks } = cache
  const json: Buffer[] = []

  async function addEntries({ blobs, results }: Pick<Cache, 'blobs' | 'results'>, asker: Caller) {
    const kinds = query.kind ? [query.kind] : KINDS
    const keys = kinds.map((kind) => keyFor(asker, kind, storedName(kind, query.key)))
    const infos = await store.stat(keys)
    for (const [at, key] of keys.entries()) {
      const stored = key.kind === 'ac' ? await results.stored(asker, key) : undefined
      const info = key.kind === 'ac' ? stored?.info : infos[at]
      if (!info) continue
      const result = stored && (await resultTasks.run('describe', stored.value))
      const entry: EntryDetails = {
        ...summaryOf({ key, info }),
        attributes: info.attributes === undefined ? undefined : JSON.parse(info.attributes),
        isComplete: result && stored?.isComplete,
      }
      const opening = json.length === 0 ? '{"entries":[' : ','
      json.push(Buffer.from(opening + JSON.stringify(entry).slice(0, -1)))
      const list = isSpliced(info) && (await cache.chunks.split(asker, key.name, 0))
      if (list) json.push(Buffer.from(`,"chunks":${JSON.stringify(list.slice())}`))
      if (result) {
        json.push(Buffer.from(',"result":'), result.json, Buffer.from(',"blobs":['))
        let separator = ''
        for await (const needed of pacedRuns(result.needed, 500)) {
          const missing = new Set(await blobs.missing(asker, needed))
          const listed = needed.map((blob) => ({ ...blob, isPresent: !missing.has(blob) }))
          const text = JSON.stringify(listed satisfies EntryDetails['blobs'])
          json.push(Buffer.from(separator + text.slice(1, -1)))
          separator = ','
        }
      }
      json.push(Buffer.from(result ? ']}' : '}'))
    }
  }

  await addEntries(cache, caller)
  if (share && hasTwin(caller.namespace)) await addEntries(share, share.writing(caller))
  return json.length === 0 ? undefined : [...json, Buffer.from(']}')]
}
