import fs from 'node:fs'
import path from 'node:path'
import { blake3Of } from '../../content/blake3.js'
import type { Digest } from '../../content/digest.js'
import { orUndefined } from '../../errors.js'
import { draftFor, writeAtomically } from '../../system/atomic-file.js'
import { namesIn, removeIfThere, statIfThere } from '../../system/if-there.js'
import { hashFile } from '../keys/file-hashes.js'
import { MAX_RECORD_BYTES } from '../result.js'
import { searchFile } from '../search-file.js'
import { isSealed, seal } from './seal.js'

export const FORMAT = 1
/** The suffix of a file that the next clean-up deletes, unless it is used before that. */
export const MARKED = '.marked'
export const TOUCH_GAP_MS = 10 * 60_000

export type Area = 'ac' | 'cas' | 'memo'

/**
 * The cache on this machine. Every file appears by a rename, so processes need no lock to share it.
 */
export class LocalCache {
  /** The folder of the current format. */
  readonly base: string
  /** What this process has added. */
  addedBytes = 0

  constructor(
    readonly dir: string,
    readonly maxBytes: number,
  ) {
    this.base = path.join(dir, `v${FORMAT}`)
  }

  /** Closes the folder to other users. It throws if that is not ours to do. */
  makePrivate(): void {
    const mark = `${this.base}/private`
    const isMarked = fs.existsSync(mark)
    if (isMarked && ((statIfThere(this.base)?.mode ?? 0) & 0o077) === 0) return
    fs.mkdirSync(path.dirname(this.dir), { recursive: true })
    fs.mkdirSync(this.base, { recursive: true, mode: 0o700 })
    fs.chmodSync(this.base, 0o700)
    // The folder that the user has named may hold other things too.
    if (namesIn(this.dir).every((name) => /^(?:v\d+|xcode)$/.test(name)))
      orUndefined(() => fs.chmodSync(this.dir, 0o700))
    // Without the mark, the memos may have the values of variables.
    if (!isMarked) fs.rmSync(`${this.base}/memo`, { recursive: true, force: true })
    fs.writeFileSync(mark, '')
  }

  pathOf(area: Area, hash: string): string {
    return `${this.base}/${area}/${hash.slice(0, 2)}/${hash}`
  }

  /** A record's text. It starts with a hash of the rest, and is dropped if that does not match. */
  readRecord(area: 'ac' | 'memo', key: string): string | undefined {
    const found = this.#use(area, key)
    if (!found) return undefined
    const stored = (found.size <= MAX_RECORD_BYTES && readOrNothing(found.file)?.toString()) || ''
    const text = stored.slice(65)
    if (stored.startsWith(blake3Of(key + text))) return text
    this.drop(area, key)
    return undefined
  }

  writeRecord(area: 'ac' | 'memo', key: string, text: string): void {
    writeAtomically(this.pathOf(area, key), `${blake3Of(key + text)}\n${text}`, {
      mayLapse: area === 'memo',
    })
    removeIfThere(this.pathOf(area, key) + MARKED)
    this.addedBytes += text.length
  }

  drop(area: Area, hash: string): void {
    fs.rmSync(this.pathOf(area, hash), { force: true })
  }

  hasBlob({ hash, sizeBytes }: Digest): boolean {
    return this.#use('cas', hash)?.size === sizeBytes
  }

  /** `hasBlob` for a blob that is to be used in place. A damaged one is dropped. */
  checkBlob({ hash, sizeBytes }: Digest): boolean {
    const found = this.#use('cas', hash)
    if (found?.size !== sizeBytes) return false
    if (found.untouched && isSealed(found.untouched, hash)) return true
    const isSound = hashFile(found.file) === hash
    if (isSound) seal(found.file, hash)
    else this.drop('cas', hash)
    return isSound
  }

  putBytes(bytes: Buffer): Digest {
    const digest = { hash: blake3Of(bytes), sizeBytes: bytes.length }
    if (this.readBytes(digest)) return digest
    writeAtomically(this.pathOf('cas', digest.hash), bytes)
    this.addedBytes += bytes.length
    return digest
  }

  putFile(file: string): Digest {
    return this.putDraft((draft) => {
      fs.copyFileSync(file, draft, fs.constants.COPYFILE_FICLONE)
      fs.chmodSync(draft, 0o644)
    })
  }

  /** Stores the file that `write` makes, under the hash of what it really holds. */
  putDraft(write: (draft: string) => void): Digest {
    const draft = this.newDraft()
    try {
      write(draft)
      const digest = { hash: hashFile(draft), sizeBytes: fs.statSync(draft).size }
      const file = this.pathOf('cas', digest.hash)
      fs.mkdirSync(path.dirname(file), { recursive: true })
      fs.renameSync(draft, file)
      this.addedBytes += digest.sizeBytes
      return digest
    } finally {
      removeIfThere(draft)
    }
  }

  newDraft(): string {
    return draftFor(`${this.base}/tmp/blob`)
  }

  /** Undefined if the blob is missing or damaged. A damaged one is dropped. */
  readBytes(digest: Digest): Buffer | undefined {
    const bytes = this.hasBlob(digest) ? readOrNothing(this.pathOf('cas', digest.hash)) : undefined
    if (bytes && blake3Of(bytes) === digest.hash) return bytes
    if (bytes) this.drop('cas', digest.hash)
    return undefined
  }

  /** Copies on write where the filesystem can. It checks the copy, and drops a damaged blob. */
  copyBlob(digest: Digest, target: string): boolean {
    if (!this.hasBlob(digest)) return false
    fs.copyFileSync(this.pathOf('cas', digest.hash), target, fs.constants.COPYFILE_FICLONE)
    if (hashFile(target) === digest.hash) return true
    this.drop('cas', digest.hash)
    return false
  }

  /** Whether `test` holds for any of the blob's parts, which overlap. */
  searchBlob({ hash }: Digest, test: (bytes: Buffer) => boolean): boolean {
    return searchFile(this.pathOf('cas', hash), test)
  }

  /** Finds a file, takes back its mark, and records the use in its mtime. */
  #use(area: Area, hash: string): { file: string; size: number; untouched?: fs.Stats } | undefined {
    const file = this.pathOf(area, hash)
    const unmarked = statIfThere(file)
    const stat = unmarked ?? statIfThere(file + MARKED)
    if (!stat) return undefined
    if (unmarked && Math.abs(Date.now() - stat.mtimeMs) <= TOUCH_GAP_MS)
      return { file, size: stat.size, untouched: stat }
    try {
      if (!unmarked) fs.renameSync(file + MARKED, file)
      fs.utimesSync(file, new Date(), new Date())
    } catch {
      // Another process was quicker, or the cache is read-only. Reading it will tell.
    }
    return { file, size: stat.size }
  }
}

function readOrNothing(file: string): Buffer | undefined {
  return orUndefined(() => fs.readFileSync(file))
}
