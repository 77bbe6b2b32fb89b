import { createRequire } from 'node:module'
import { orUndefined } from '../errors.js'

export interface Hasher {
  update(bytes: Uint8Array): void
  /** Returns lower-case hex and frees the hasher. Call it once, also when abandoning the input. */
  finish(): string
}

interface HexHash {
  update(bytes: Uint8Array): unknown
  digest(encoding: 'hex'): string
}

const require = createRequire(import.meta.url)

export function asHasher(hash: HexHash): Hasher {
  return { update: (bytes) => void hash.update(bytes), finish: () => hash.digest('hex') }
}

/** WebAssembly: runs everywhere, at a tenth of the native speed. */
export function portableBlake3(): Hasher {
  const blake3: { createHash(): HexHash } = require('blake3')
  return asHasher(blake3.createHash())
}

/** Undefined on a machine for which the package has no binary. */
const NativeHasher = orUndefined<new () => HexHash>(
  () => require('@napi-rs/blake-hash').Blake3Hasher,
)

export function createBlake3(): Hasher {
  return NativeHasher ? asHasher(new NativeHasher()) : portableBlake3()
}

export function blake3Of(content: Uint8Array | string): string {
  const hasher = createBlake3()
  hasher.update(typeof content === 'string' ? Buffer.from(content) : content)
  return hasher.finish()
}
