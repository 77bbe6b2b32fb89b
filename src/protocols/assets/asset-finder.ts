import type { Cache } from '../../cache/cache.js'
import type { Caller } from '../../cache/caller.js'
import type { Digest, DigestFunction } from '../../content/digest.js'
import { discard } from '../../content/pieces.js'
import { isCacheError } from '../../errors.js'
import { type AssetName, hasSecrets } from './asset-name.js'
import { type AssetKind, Bindings } from './bindings.js'
import { type Checksum, ChecksumMismatch, identifiesContent, matching } from './checksum.js'

export interface Found {
  uri: string
  digest: Digest
}

export interface Match {
  digest: Digest
  /** The hash of the checksum that the content has. */
  matched: string
}

/** Where assets are kept: in the cache itself, or in its readers' share. */
export type Shelf = Pick<Cache, 'blobs' | 'results' | 'putUnnamed'>

/** What one fetch asks for. */
export interface Wish extends AssetName {
  kind: AssetKind
  caller: Caller
  /** Without `write`, what it has downloaded goes to the readers' share. */
  mayWrite: boolean
  digestFunction: DigestFunction
  /** It does not apply to content that is known by its checksum, which cannot be out of date. */
  oldestMs: number
}

export function bindingsFor(
  { results }: Shelf,
  wish: Pick<Wish, 'caller' | 'kind' | 'digestFunction'>,
): Bindings {
  return new Bindings(results, wish.caller, wish.kind, wish.digestFunction)
}

/** Looks for an asset in the cache. It is not counted as a lookup. */
export async function findAsset(cache: Cache, wish: Wish): Promise<Found | undefined> {
  return (await findOutsideShare(cache, wish)) ?? findInShare(cache, wish)
}

/** A writer gets a copy of its own, since its results may come to name the blob. */
async function findInShare(cache: Cache, wish: Wish): Promise<Found | undefined> {
  const { readerShare: share, blobs } = cache
  const { kind, checksum, unknownQualifier, digestFunction } = wish
  const twin = share?.reading(wish.caller)
  if (!share || !twin || kind !== 'blob' || !checksum || unknownQualifier) return undefined
  const match = await findByChecksum(share, { ...wish, caller: twin }, checksum)
  if (!match) return undefined
  const { digest } = match
  if (wish.mayWrite) {
    if (!(await share.copyTo(blobs, wish.caller, digest.hash, digestFunction))) return undefined
    await bindChecksum(cache, wish, checksum, match)
  }
  return { uri: wish.sources[0]?.uri ?? '', digest }
}

/** Lets content be found by a checksum that is not its own hash. */
export async function bindChecksum(
  cache: Shelf,
  wish: Wish,
  { algorithm }: Checksum,
  { digest, matched }: Match,
): Promise<void> {
  if (algorithm === wish.digestFunction) return
  const bindings = bindingsFor(cache, wish)
  const binding = { digest, isPushed: false, atMs: Date.now() }
  await bindings.put([bindings.keyOfChecksum(algorithm, matched)], binding)
}

async function findOutsideShare(cache: Cache, wish: Wish): Promise<Found | undefined> {
  const { kind, sources, qualifiers, unknownQualifier, oldestMs } = wish
  const bindings = bindingsFor(cache, wish)
  // A directory's checksum is that of an archive, which only whoever pushed it has seen.
  const checksum = kind === 'blob' ? wish.checksum : undefined
  const match =
    checksum && !unknownQualifier ? await findByChecksum(cache, wish, checksum) : undefined
  if (match) return { uri: sources[0]?.uri ?? '', digest: match.digest }
  for (const source of sources) {
    const binding = await bindings.get(bindings.keyOfUri(source.uri, qualifiers))
    // With headers, the origin might give something else than it gave without.
    if (!binding || binding.atMs < oldestMs || (hasSecrets(source) && !binding.isPushed)) continue
    if (checksum && !(await hasChecksum(cache, wish.caller, binding.digest, checksum))) continue
    return { uri: source.uri, digest: binding.digest }
  }
  return undefined
}

async function findByChecksum(
  cache: Shelf,
  wish: Wish,
  checksum: Checksum,
): Promise<Match | undefined> {
  if (!identifiesContent(checksum)) return undefined
  const { algorithm, hashes } = checksum
  const bindings = bindingsFor(cache, wish)
  for (const hash of hashes) {
    if (algorithm === wish.digestFunction) {
      const [info] = await cache.blobs.describe(wish.caller, [hash])
      if (info) return { digest: { hash, sizeBytes: info.logicalBytes }, matched: hash }
    } else {
      const binding = await bindings.get(bindings.keyOfChecksum(algorithm, hash))
      const claim = { algorithm, hashes: [hash] }
      if (binding && (await hasChecksum(cache, wish.caller, binding.digest, claim)))
        return { digest: binding.digest, matched: hash }
    }
  }
  return undefined
}

/** A binding only claims that, since any writer can store one. */
async function hasChecksum(
  cache: Shelf,
  caller: Caller,
  digest: Digest,
  checksum: Checksum,
): Promise<boolean> {
  const { body } = (await cache.blobs.get({ ...caller, counts: 'never' }, digest.hash, {})) ?? {}
  try {
    if (body) await discard(matching(Buffer.isBuffer(body) ? [body] : body, checksum, () => {}))
    return body !== undefined
  } catch (error) {
    if (error instanceof ChecksumMismatch || isCacheError(error, 'corrupt')) return false
    throw error
  }
}
