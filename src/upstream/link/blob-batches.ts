/** The calls that ask the upstream about many entries at once. */

import { inParallel } from '../../concurrency/semaphore.js'
import type { Digest } from '../../content/digest.js'
import type { EntryKey } from '../../store/key.js'
import { BATCH_BYTES, decodeBatch, decodeOrigins } from '../wire/batches.js'
import { byOurClock, type Description } from './description.js'
import { namespacePath } from './entry-paths.js'
import { LANES, type UpstreamStore } from './upstream-store.js'

/** `head` for keys of one kind and namespace, and at most BATCH_BLOBS. */
export async function headAll(
  upstream: UpstreamStore,
  keys: readonly EntryKey[],
): Promise<(Description | undefined)[]> {
  await upstream.health.checkUsable()
  // Only several blobs make a batch.
  const [, second] = keys
  if (!upstream.isAria || second?.kind !== 'cas')
    return inParallel(keys, LANES.ofOneCall, (key) => upstream.head(key))
  const hashes = keys.map(({ name }) => name)
  return ask(upstream, `${namespacePath(second.namespace)}/v1/blobs/sizes`, { hashes }, (bytes) => {
    const { sizes, origins } = JSON.parse(String(bytes))
    const known = decodeOrigins(origins)
    return hashes.map((_, at) =>
      typeof sizes[at] === 'number'
        ? { ...byOurClock(known[at], upstream.health.leadMs), logicalBytes: sizes[at] }
        : undefined,
    )
  })
}

/** The zstd of blobs that fit one batch, from an aria-cache. */
export function readBlobs(upstream: UpstreamStore, namespace: string, digests: readonly Digest[]) {
  return ask(upstream, `${namespacePath(namespace)}/v1/blobs/read`, { digests }, (bytes) => {
    const { frames, origins } = decodeBatch(bytes, digests.length)
    return digests.map(({ sizeBytes }, at) => {
      const zstd = frames[at]
      const origin = byOurClock(origins[at], upstream.health.leadMs)
      return zstd && { zstd, description: { ...origin, logicalBytes: sizeBytes } }
    })
  })
}

async function ask<Result>(
  upstream: UpstreamStore,
  path: string,
  query: object,
  decode: (bytes: Buffer) => Result,
): Promise<Result> {
  const bytes = await upstream.post(path, query, 2 * BATCH_BYTES)
  try {
    return decode(bytes as Buffer)
  } catch {
    throw upstream.unusable('its answer to a batch is malformed')
  }
}
