import fs from 'node:fs'
import { createBlake3, type Hasher } from '../../content/blake3.js'
import { orUndefined } from '../../errors.js'
import { statIfThere } from '../../system/if-there.js'

/** By path: the stat data, and the hash that the file had with it. */
export type HashMemo = Record<string, [stamp: string, hash: string]>

/** How far the times that the system gives to files may lag behind its clock. */
export const CLOCK_TICK_MS = 11

const CHUNK_BYTES = 256 * 1024
const chunk = Buffer.allocUnsafeSlow(CHUNK_BYTES)

/** A file's hash by each of the hashers, from one reading. */
export function hashesOf(file: string, hashers: readonly Hasher[]): string[] {
  let fd: number | undefined
  let hashes: string[]
  try {
    fd = fs.openSync(file, 'r')
    for (let bytes = fs.readSync(fd, chunk); bytes > 0; bytes = fs.readSync(fd, chunk))
      for (const hasher of hashers) hasher.update(chunk.subarray(0, bytes))
  } finally {
    hashes = hashers.map((hasher) => hasher.finish())
    if (fd !== undefined) fs.closeSync(fd)
  }
  return hashes
}

export function hashFile(file: string): string {
  return hashesOf(file, [createBlake3()])[0] as string
}

/** For a search, which passes over whatever it cannot reach. */
export function statOrNothing(file: string): fs.Stats | undefined {
  return orUndefined(() => fs.statSync(file, { throwIfNoEntry: false }))
}

/** The same, without following a link. */
export function lstatOf(file: string): fs.Stats | undefined {
  return orUndefined(() => fs.lstatSync(file, { throwIfNoEntry: false }))
}

/** The same for every path to one file. */
export function identityOf(stat: fs.Stats | undefined): string {
  return stat ? `${stat.dev} ${stat.ino}` : ''
}

/** Changes with any write. The ctime is in it because no program can set that back. */
export function stampOf(stat: Hashed['stat'] | undefined): string {
  return stat ? `${stat.dev} ${stat.ino} ${stat.size} ${stat.mtimeMs} ${stat.ctimeMs}` : ''
}

/**
 * Whether a write at or after `timeMs` is sure to change the stamp. Filesystem clocks are coarse.
 */
export function isSettled({ ctimeMs }: fs.Stats, timeMs: number): boolean {
  return ctimeMs < timeMs - (ctimeMs % 1000 === 0 ? 2500 : 50)
}

/** A file as it was when it was hashed. */
export interface Hashed {
  stat: Pick<fs.Stats, 'dev' | 'ino' | 'size' | 'mtimeMs' | 'ctimeMs'>
  hash: string
  atMs: number
  /** Any later write changes its stamp. */
  isSettled: boolean
}

/** As their stamps would compare, without the cost of writing those out. */
function isSame(a: Hashed['stat'], b: fs.Stats | undefined): boolean {
  return (
    a.ctimeMs === b?.ctimeMs &&
    a.mtimeMs === b.mtimeMs &&
    a.size === b.size &&
    a.ino === b.ino &&
    a.dev === b.dev
  )
}

/** A map that may forget any entry. */
export interface Kept<Value> {
  get(key: string): Value | undefined
  set(key: string, value: Value): void
}

/** Hashes the files of one command, from a memo where their stat data is unchanged. */
export class FileHashes {
  /** It has hashed a file for which a later process could use the memo. */
  hasNews = false
  /** Each file as it was first seen. */
  readonly #seen = new Map<string, Hashed>()
  readonly #seenAgain = new Map<string, Hashed>()
  /** The memo of an earlier process. */
  earlier: () => HashMemo | undefined

  /** `shared` is a memo for all commands of the process. */
  constructor(
    earlier: HashMemo = {},
    private readonly shared?: Kept<Hashed>,
  ) {
    this.earlier = () => earlier
  }

  /** For a later process: the files whose stamps can be trusted. */
  get memo(): HashMemo {
    const memo: HashMemo = {}
    for (const [file, { stat, hash, isSettled }] of [...this.#seen, ...this.#seenAgain])
      if (isSettled) memo[file] = [stampOf(stat), hash]
    return memo
  }

  hash(file: string, stat: fs.Stats): string {
    const first = this.#seen.get(file)
    let hashed = first?.isSettled ? first : this.shared?.get(file)
    if (!hashed || !isSame(hashed.stat, stat)) hashed = this.#hashAnew(file, stat)
    if (!first) this.#seen.set(file, hashed)
    else if (hashed !== first) this.#seenAgain.set(file, hashed)
    return hashed.hash
  }

  #hashAnew(file: string, stat: fs.Stats): Hashed {
    const [earlier, atMs] = [this.earlier()?.[file], Date.now()]
    const isKnown = earlier?.[0] === stampOf(stat)
    const { dev, ino, size, mtimeMs, ctimeMs } = stat
    const hashed = {
      stat: { dev, ino, size, mtimeMs, ctimeMs },
      hash: isKnown ? earlier[1] : hashFile(file),
      atMs,
      isSettled: isSettled(stat, atMs),
    }
    if (hashed.isSettled) this.shared?.set(file, hashed)
    this.hasNews ||= hashed.isSettled && !isKnown
    return hashed
  }

  /** Whether a file has surely not been written since a time: by its own, or by an older hash. */
  heldStillSince(timeMs: number, stat: fs.Stats, hashNow: () => string | undefined): boolean {
    const isCoarse = stat.ctimeMs % 1000 === 0
    if (isCoarse ? isSettled(stat, timeMs) : stat.ctimeMs < timeMs - CLOCK_TICK_MS) return true
    return [...this.#seen.values()].some(
      (first) => isSame(first.stat, stat) && first.atMs <= timeMs && first.hash === hashNow(),
    )
  }

  /** The first file that has been written since it was hashed. */
  firstChanged(isExempt: (file: string) => boolean): string | undefined {
    for (const [file, { stat }] of this.#seen) {
      if (!isExempt(file) && !isSame(stat, statIfThere(file))) return file
    }
    return undefined
  }
}
