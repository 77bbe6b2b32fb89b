import { isCacheError } from '../../../errors.js'
import { blobInfoOf, ChunkList, isSpliced } from '../../chunk-list.js'
import type { EntryInfo } from '../../entries.js'
import { type EntryKey, type PackedKey, packKey } from '../../key.js'
import { corrupt } from '../../record.js'
import type { IndexEntry } from '../format/index-entry.js'

/** The records of a store that is being checked. */
export interface Records {
  find(key: PackedKey): IndexEntry | undefined
  read(key: PackedKey, indexed: IndexEntry, onPiece: (piece: Buffer) => void): Promise<void>
}

/**
 * Reads the blob that a list stands for, and resolves to whether all its chunks could be read. If
 * not, the list is no problem: the blob is a miss, and a damaged chunk is reported by itself.
 */
export async function readSpliced(
  records: Records,
  { key, info, bytes }: { key: EntryKey; info: EntryInfo; bytes: Buffer },
  onPiece: (piece: Buffer) => void,
): Promise<boolean> {
  const list = new ChunkList(bytes)
  if (list.blobBytes !== blobInfoOf(info).logicalBytes)
    throw corrupt('the chunks do not add up to the length of the blob')
  for (const { hash } of list.slice()) {
    const chunkKey = packKey({ ...key, name: hash })
    const chunk = records.find(chunkKey)
    if (!chunk || isSpliced(chunk)) return false
    try {
      await records.read(chunkKey, chunk, onPiece)
    } catch (error) {
      if (isCacheError(error, 'corrupt')) return false
      throw error
    }
  }
  return true
}
