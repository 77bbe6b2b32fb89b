import fs from 'node:fs'
import { ifThere, systemCode } from '../../../errors.js'
import { syncPath } from '../../../system/atomic-file.js'
import { statIfThere } from '../../../system/if-there.js'
import { decodeHeader, MAX_HEADER_BYTES, type RecordHeader } from '../../record.js'
import { idsIn, type Layout, shardOf } from '../format/layout.js'

/** The files that each hold one large record, numbered in the order of their arrival. */
export class BlobFiles {
  readonly #shards: Set<number>

  constructor(
    private readonly layout: Layout,
    private readonly salt: number,
  ) {
    this.#shards = new Set(idsIn(layout.blobsDir, ''))
  }

  get shards(): ReadonlySet<number> {
    return this.#shards
  }

  /** Moves a synced upload into place, durably. */
  adopt(uploadPath: string, id: number): void {
    const shardDir = this.layout.shard(shardOf(id))
    if (fs.mkdirSync(shardDir, { recursive: true })) syncPath(this.layout.blobsDir)
    this.#shards.add(shardOf(id))
    fs.renameSync(uploadPath, this.layout.blob(id))
    syncPath(shardDir)
  }

  /** Deletes files durably. Some may be gone already. */
  remove(ids: readonly number[]): void {
    for (const id of ids) fs.rmSync(this.layout.blob(id), { force: true })
    for (const shard of new Set(ids.map(shardOf))) {
      ifThere(() => syncPath(this.layout.shard(shard)))
      try {
        fs.rmdirSync(this.layout.shard(shard))
      } catch (error) {
        if (systemCode(error) === 'ENOTEMPTY') continue
        if (systemCode(error) !== 'ENOENT') throw error
      }
      this.#shards.delete(shard)
    }
  }

  /** We leave none so, unless a write fails halfway. */
  isEmpty(shard: number): boolean {
    const dir = this.layout.shard(shard)
    return !statIfThere(dir)?.isDirectory() || idsIn(dir, '.zst').length === 0
  }

  dropEmptyShards(): void {
    for (const shard of this.#shards) {
      if (!this.isEmpty(shard)) continue
      this.#shards.delete(shard)
      try {
        fs.rmdirSync(this.layout.shard(shard))
      } catch {
        // If it stays, it takes one block.
      }
    }
  }

  *ids(firstId = 0): Generator<number> {
    const shards = [...this.#shards].filter((shard) => shard >= shardOf(firstId))
    for (const shard of shards.sort((a, b) => a - b)) {
      yield* idsIn(this.layout.shard(shard), '.zst').filter((id) => id >= firstId)
    }
  }

  /** A file's header, if it is intact and the file has the length that it states. */
  header(id: number): RecordHeader | undefined {
    const fd = fs.openSync(this.layout.blob(id), 'r')
    try {
      const start = Buffer.allocUnsafe(MAX_HEADER_BYTES)
      const header = decodeHeader(start.subarray(0, fs.readSync(fd, start)), this.salt)
      return header?.recordBytes === fs.fstatSync(fd).size ? header : undefined
    } finally {
      fs.closeSync(fd)
    }
  }
}
