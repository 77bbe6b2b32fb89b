import { blake3Of, createBlake3 } from '../../content/blake3.js'
import { createHasher } from '../../content/digest.js'
import { hashesOf } from '../keys/file-hashes.js'
import type { Planning } from '../keys/plan.js'
import type { HeldFile } from './jobs/premises.js'
import type { HashFunction } from './reapi/digests.js'

/** A smaller file is hashed sooner than a memo is read. */
const MIN_MEMO_BYTES = 256 * 1024

/** A file's hash in another function. It is remembered by content, so it is never out of date. */
export function hashIn(
  hashFunction: HashFunction,
  held: HeldFile,
  { memory, local }: Pick<Planning, 'memory' | 'local'>,
): string {
  if (hashFunction === 'blake3') return held.hash
  const question = `${held.hash} as ${hashFunction}`
  let hash = memory.findings.get(question) as string | undefined
  if (hash) return hash
  const memo = held.sizeBytes >= MIN_MEMO_BYTES ? blake3Of(question) : undefined
  hash = memo && local.readRecord('memo', memo)
  if (!hash) {
    const hashes = hashesOf(held.file, [createBlake3(), createHasher(hashFunction)])
    if (hashes[0] !== held.hash) throw new Error(`${held.file} changed while it was read`)
    hash = hashes[1] as string
    if (memo) local.writeRecord('memo', memo, hash)
  }
  memory.findings.set(question, hash)
  return hash
}
