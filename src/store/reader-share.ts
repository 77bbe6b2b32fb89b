/**
 * The part of a store that is set aside for the downloads of callers who may not write. Each
 * namespace has a twin in it, whose name starts with a control character, so no client can name it.
 */
import { CacheError } from '../errors.js'
import type { PackedKey } from './key.js'
import { MAX_NAMESPACE_BYTES } from './namespace.js'

const MARK = '\x01'

export const SHARE_PATTERN = `${MARK}*`

/** A download is not evicted for this long, so that the client that asked for it can read it. */
const GRACE_MS = 1000

export function isInGrace({ writtenMs }: { writtenMs: number }): boolean {
  return Math.abs(Date.now() - writtenMs) < GRACE_MS
}

/** The longest names leave no room for the mark. */
export function hasTwin(namespace: string): boolean {
  return Buffer.byteLength(namespace) < MAX_NAMESPACE_BYTES
}

export function twinOf(namespace: string): string {
  if (hasTwin(namespace)) return MARK + namespace
  throw new CacheError(
    'forbidden',
    `in a namespace of ${MAX_NAMESPACE_BYTES} bytes, a download needs the write scope`,
  )
}

export function isTwin(namespace: string): boolean {
  return namespace.startsWith(MARK)
}

export function isPackedTwin(key: PackedKey): boolean {
  return key.charCodeAt(1) > 0 && key[2] === MARK
}

/** The namespace as clients know it. */
export function ownerOf(namespace: string): string {
  return isTwin(namespace) ? namespace.slice(MARK.length) : namespace
}
