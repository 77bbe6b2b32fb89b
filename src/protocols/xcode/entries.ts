/**
 * An entry is stored as an action's result, whose first output is the value and whose others are all
 * the objects that it reaches. The rules for results then hold: it is a hit only while they all
 * exist, it goes upstream after them, and a hit from there prefetches them.
 */

import type { Cache } from '../../cache/cache.js'
import { type Caller, keyFor } from '../../cache/caller.js'
import { pacedRuns } from '../../concurrency/pacing.js'
import { inParallel } from '../../concurrency/semaphore.js'
import { toDigest } from '../../content/action-result.js'
import { blake3Of } from '../../content/blake3.js'
import type { Digest } from '../../content/digest.js'
import { decodeInSlices, decodePaced } from '../../content/message-slices.js'
import { uploadOf } from '../../content/upload.js'
import { CacheError } from '../../errors.js'
import { ActionResult, type OutputFile } from '../../proto/generated/remote-execution.js'
import { Value } from '../../proto/generated/xcode-key-value.js'
import { encode } from '../../proto/message.js'
import { digestOf, idsIn } from './ids.js'
import { openObject } from './objects.js'

const KEY_DOMAIN = Buffer.from('aria-cache xcode key 1\0')
/** The second is for a value that came before one of its objects, whose references are unknown. */
const [VALUE, EARLY_VALUE] = ['value', 'value-before-its-objects']
const MAX_VALUE_BYTES = 16 * 1024 * 1024
/** A result with more would be over its own limit. */
const MAX_OBJECTS = 150_000
const LANES = 16

function nameOf(key: Uint8Array): string {
  return blake3Of(Buffer.concat([KEY_DOMAIN, key]))
}

export async function putEntry(
  cache: Cache,
  caller: Caller,
  key: Uint8Array,
  sent: Buffer,
): Promise<void> {
  if (sent.length > MAX_VALUE_BYTES) {
    throw new CacheError('too-large', `a value has at most ${MAX_VALUE_BYTES} bytes`)
  }
  const value = await inOrder(sent)
  const digest = { hash: blake3Of(value), sizeBytes: value.length }
  await cache.blobs.put(caller, digest.hash, uploadOf(value), 'blake3')
  const [name, graph] = [nameOf(key), await graphOf(cache, caller, value)]
  // The rules for results may take an early one for complete, and would then keep it.
  const earlier = await cache.results.stored(caller, keyFor(caller, 'ac', name))
  if (firstOutput(earlier?.value)?.path === EARLY_VALUE) await cache.results.delete(caller, name)
  const files = [
    { path: graph.isWhole ? VALUE : EARLY_VALUE, digest },
    ...graph.digests.map((object, at) => ({ path: `object-${at}`, digest: object })),
  ]
  // Encoded messages merge when they follow one another.
  const parts: Buffer[] = []
  for await (const outputFiles of pacedRuns(files, 1000)) {
    parts.push(encode(ActionResult, { outputFiles }))
  }
  await cache.results.put(caller, name, uploadOf(Buffer.concat(parts)))
}

/** The encoded Value. */
export async function getEntry(
  cache: Cache,
  caller: Caller,
  key: Uint8Array,
): Promise<Buffer | undefined> {
  const first = firstOutput(await cache.results.getEncoded(caller, nameOf(key)))
  if (!first?.digest || ![VALUE, EARLY_VALUE].includes(first.path)) return undefined
  const held = await cache.blobs.hold(caller, toDigest(first.digest), MAX_VALUE_BYTES)
  held?.close()
  if (!held || first.path === VALUE) return held?.plain
  return (await graphOf(cache, caller, held.plain)).isWhole ? held.plain : undefined
}

function firstOutput(result: Buffer | undefined): OutputFile | undefined {
  const [start] = result ? decodeInSlices(ActionResult, result) : []
  return start?.outputFiles[0]
}

/** A map's pairs come in any order, and two orders must not look like two different values. */
async function inOrder(sent: Buffer): Promise<Buffer> {
  const { entries } = await decodePaced(Value, sent)
  const byName = new Map(entries.map((pair) => [pair.name.toString('latin1'), pair]))
  return encode(Value, {
    entries: [...byName.keys()].sort().flatMap((name) => byName.get(name) ?? []),
  })
}

/** The objects that a value reaches, and whether all of them are there. */
async function graphOf({ blobs }: Cache, caller: Caller, value: Buffer) {
  const reader: Caller = { ...caller, counts: 'never' }
  const seen = new Map<string, Digest>()
  let isWhole = true
  const referencesOf = async (digest: Digest): Promise<Buffer[]> => {
    const object = await openObject(blobs, reader, digest)
    object?.close()
    isWhole &&= object !== undefined
    return object?.references ?? []
  }
  for (let ids = idsIn(value); ids.length > 0; ) {
    const level: Digest[] = []
    for await (const run of pacedRuns(ids, 1000)) {
      for (const id of run) {
        const text = id.toString('latin1')
        if (seen.has(text)) continue
        // Another server's id names nothing here, and no blob of one byte has this hash.
        const digest = digestOf(id) ?? {
          hash: blake3Of(Buffer.concat([KEY_DOMAIN, id])),
          sizeBytes: 1,
        }
        seen.set(text, digest)
        level.push(digest)
      }
    }
    if (seen.size > MAX_OBJECTS) {
      throw new CacheError('too-large', `an entry reaches at most ${MAX_OBJECTS} objects`)
    }
    ids = []
    for await (const run of pacedRuns(level, 4 * LANES)) {
      for (const references of await inParallel(run, LANES, referencesOf)) {
        for (const id of references) ids.push(id)
      }
    }
  }
  return { digests: [...seen.values()], isWhole }
}
