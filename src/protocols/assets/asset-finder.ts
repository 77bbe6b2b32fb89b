import type { Cache } from '../../cache/cache.js'
import type { Caller } from '../../cache/caller.js'
import type { Digest } from '../../content/digest.js'
import { discard } from '../../content/pieces.js'
import { isCacheError } from '../../errors.js'
import { type AssetName, hasSecrets } from './asset-name.js'
import { Bindings, type Subject } from './bindings.js'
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
export interface Wish extends AssetName, Omit<Subject, 'qualifiers'> {
  /** Without `write`, what it has downloaded goes to the readers' share. */
  mayWrite: boolean
  /** It does not apply to content that is known by its checksum, which cannot be out of date. */
  oldestMs: number
}

/** Looks for an asset in the cache. It is not counted as a lookup. */
export async function findAsset(cache: Cache, wish: Wish): Promise<Found | undefined> {
  const asFound = (match?: Match) =>
    match && { uri: wish.sources[0]?.uri ?? '', digest: match.digest }
  return (
    asFound(await findByChecksum(cache, wish)) ??
    (await findByUri(cache, wish)) ??
    asFound(await findInShare(cache, wish))
  )
}

/** Lets content be found by a checksum that is not its own hash. */
export async function bindChecksum({ results }: Shelf, wish: Wish, match: Match): Promise<void> {
  if (!wish.checksum || wish.checksum.algorithm === wish.digestFunction) return
  const bindings = new Bindings(results, wish)
  const binding = { digest: match.digest, isPushed: false, atMs: Date.now() }
  await bindings.put([bindings.keyOfChecksum(wish.checksum.algorithm, match.matched)], binding)
}

/** A writer gets a copy of its own, since its results may come to name the blob. */
async function findInShare(cache: Cache, wish: Wish): Promise<Match | undefined> {
  const { readerShare: share, blobs } = cache
  const twin = share?.reading(wish.caller)
  const match = share && twin && (await findByChecksum(share, { ...wish, caller: twin }))
  if (!match || !wish.mayWrite) return match
  if (!(await share.copyTo(blobs, wish.caller, match.digest.hash, wish.digestFunction))) return
  await bindChecksum(cache, wish, match)
  return match
}

async function findByUri(cache: Cache, wish: Wish): Promise<Found | undefined> {
  const bindings = new Bindings(cache.results, wish)
  const checksum = checksumOf(wish)
  for (const source of wish.sources) {
    const binding = await bindings.get(bindings.keyOfUri(source.uri))
    if (!binding || binding.atMs < wish.oldestMs) continue
    // With headers, the origin might give something else than it gave without.
    if (hasSecrets(source) && !binding.isPushed) continue
    if (checksum && !(await hasChecksum(cache, wish.caller, binding.digest, checksum))) continue
    return { uri: source.uri, digest: binding.digest }
  }
  return undefined
}

async function findByChecksum(shelf: Shelf, wish: Wish): Promise<Match | undefined> {
  const checksum = checksumOf(wish)
  if (!checksum || !identifiesContent(checksum) || wish.unknownQualifier) return undefined
  const { algorithm, hashes } = checksum
  const bindings = new Bindings(shelf.results, wish)
  for (const hash of hashes) {
    if (algorithm === wish.digestFunction) {
      const [info] = await shelf.blobs.describe(wish.caller, [hash])
      if (info) return { digest: { hash, sizeBytes: info.logicalBytes }, matched: hash }
    } else {
      const binding = await bindings.get(bindings.keyOfChecksum(algorithm, hash))
      const claim = { algorithm, hashes: [hash] }
      if (binding && (await hasChecksum(shelf, wish.caller, binding.digest, claim)))
        return { digest: binding.digest, matched: hash }
    }
  }
  return undefined
}

/** A directory's checksum is that of an archive, which only whoever pushed it has seen. */
function checksumOf({ kind, checksum }: Wish): Checksum | undefined {
  return kind === 'blob' ? checksum : undefined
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
    if (body) await discard(matching(Buffer.isBuffer(body) ? [body] : body, checksum))
    return body !== undefined
  } catch (error) {
    if (error instanceof ChecksumMismatch || isCacheError(error, 'corrupt')) return false
    throw error
  }
}
