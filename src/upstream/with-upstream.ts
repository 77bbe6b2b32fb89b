import type { CacheContext } from '../cache/context.js'
import type { Rules } from '../cache/rules.js'
import type { Config } from '../config/schema.js'
import type { Entries } from '../store/entries.js'
import { infoOf } from '../store/record.js'
import type { UpstreamCalls } from './calls.js'
import { Marks } from './marks.js'
import { ThroughBlobs } from './rules/blobs.js'
import { ThroughChunks } from './rules/chunks.js'
import { CurrentEntries } from './rules/current-entries.js'
import { ThroughEntries } from './rules/entries.js'
import { Freshness } from './rules/freshness.js'
import { ThroughResults } from './rules/results.js'
import { Through } from './rules/through.js'

/** What a worker builds its cache on, and wraps its rules in, so that it has an upstream behind it. */
export function withUpstream(
  url: string,
  { max_age: maxAgeMs, write: sendsWrites }: Config['upstream'],
  store: Entries,
  calls: UpstreamCalls,
) {
  const marks = new Marks(url)
  const freshness = new Freshness(calls, marks, store, maxAgeMs)

  function wrap(here: Rules, context: CacheContext): Rules {
    const through = new Through(calls, marks, freshness, context, sendsWrites)
    const blobs = new ThroughBlobs('cas', here.blobs, through)
    return {
      blobs,
      chunks: new ThroughChunks(here, blobs, through),
      results: new ThroughResults(here.results, blobs, through),
      kv: new ThroughEntries('kv', here.kv, through),
      turbo: new ThroughEntries('turbo', here.turbo, through),
      nx: new ThroughEntries('nx', here.nx, through),
      async purge(purge) {
        let leftCount = 0
        purge.beforeDeleting = async (matches) => {
          const marked = matches.filter(({ key, info }) => marks.of(key, info))
          const plain = marked.map(({ key, info }) => ({ key, info: infoOf(info) }))
          if (plain.length > 0) leftCount += await calls.bar(purge.removal, plain)
        }
        await here.purge(purge)
        if (purge.isDryRun) return 'The upstream was not searched.'
        return calls.passOn(purge.removal, leftCount)
      },
    }
  }
  return { store: new CurrentEntries(store, freshness), wrap }
}
