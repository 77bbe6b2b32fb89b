import fs from 'node:fs'
import { Codec } from '../../../content/codec.js'
import { createHasher, DIGEST_FUNCTIONS } from '../../../content/digest.js'
import { eachFrame } from '../../../content/frame.js'
import { isCacheError, SetupError } from '../../../errors.js'
import { isSpliced } from '../../chunk-list.js'
import { describeKey, type PackedKey, unpackKey } from '../../key.js'
import { corrupt } from '../../record.js'
import { claimFolder } from '../folder/folder.js'
import { readFormat } from '../format/format-file.js'
import { type IndexEntry, isSamePlace, OWN_FILE } from '../format/index-entry.js'
import { Layout } from '../format/layout.js'
import { RecordReader } from '../reader/record-reader.js'
import type { SpacePlan } from '../space-plan.js'
import { RecordStore } from '../writer/record-store.js'
import { type Records, readSpliced } from './check-list.js'
import { discardIndex, indexIsSound } from './index-health.js'
import { dropLostRecords, indexNewRecords } from './recovery.js'

export interface CheckOptions {
  dir: string
  plan: SpacePlan
  repair: boolean
  rebuildIndex: boolean
  onProblem(description: string): void
  /** `totalBytes` is undefined while it is unknown. */
  onProgress(task: string, doneBytes: number, totalBytes?: number): void
}

/** Reads every entry of a store that no server has open, down to the digests of its blobs. */
export async function checkStore(options: CheckOptions) {
  if (readFormat(new Layout(options.dir)) === undefined) {
    throw new SetupError(`${options.dir} holds no store. Name its folder with --dir.`)
  }
  const folder = await claimFolder(options.dir)
  const { layout, salt } = folder
  const result = { intactEntries: 0, problems: 0 }
  const problem = (description: string): void => {
    result.problems++
    options.onProblem(description)
  }
  try {
    if (options.rebuildIndex) {
      discardIndex(layout)
    } else if (!fs.existsSync(layout.indexFile) || !(await indexIsSound(layout, 'whole'))) {
      problem('the index is missing or damaged')
      if (!options.repair) return result
      discardIndex(layout)
    }
    const recordStore = new RecordStore(layout, salt, options.plan)
    try {
      folder.restoreOwner() // Now too, since a long check may be interrupted.
      let indexedBytes = 0
      const unreadable = indexNewRecords(recordStore, (bytes) => {
        indexedBytes += bytes
        options.onProgress('indexing', indexedBytes)
      })
      if (unreadable > 0) problem(`${unreadable} blob files were unreadable, and are removed`)
      result.intactEntries = await checkEntries(recordStore, options, problem)
      checkBlobFiles(recordStore, options.repair, problem)
      if (options.repair) dropLostRecords(recordStore)
    } finally {
      await recordStore.close()
    }
    return result
  } finally {
    await folder.release()
  }
}

async function checkEntries(
  recordStore: RecordStore,
  options: CheckOptions,
  problem: (description: string) => void,
): Promise<number> {
  const codec = await Codec.create()
  const reader = new RecordReader(recordStore, codec, 0)
  const records = recordsOf(recordStore, reader, codec)
  const totalBytes = recordStore.pendingIndex.totals.logicalBytes
  let [intact, doneBytes] = [0, 0]
  for (const page of recordStore.pendingIndex.index.pages()) {
    for (const [key, indexed] of page) {
      try {
        await checkEntry(records, key, indexed, (bytes) => {
          options.onProgress('verifying', doneBytes + bytes, totalBytes)
        })
        intact++
      } catch (error) {
        if (!isCacheError(error, 'corrupt')) throw error
        problem(`${describeKey(unpackKey(key))}: ${error.message}`)
        if (options.repair) recordStore.remove([key], { durably: true })
      }
      doneBytes += indexed.logicalBytes
    }
  }
  reader.segments.closeAll()
  return intact
}

function recordsOf(recordStore: RecordStore, reader: RecordReader, codec: Codec): Records {
  return {
    find: (key) => recordStore.pendingIndex.get(key),
    async read(key, indexed, onPiece) {
      const entry = await reader.open(key, indexed)
      try {
        for await (const frame of eachFrame(entry.frames(0))) {
          const plain = await codec.decode(frame).catch(() => {
            throw corrupt('a frame cannot be decoded')
          })
          onPiece(plain)
        }
      } finally {
        entry.close()
      }
    },
  }
}

async function checkEntry(
  records: Records,
  packed: PackedKey,
  indexed: IndexEntry,
  onBytes: (bytesSoFar: number) => void,
): Promise<void> {
  const key = unpackKey(packed)
  const hashers = key.kind === 'cas' ? DIGEST_FUNCTIONS.map(createHasher) : []
  const hash = (piece: Buffer): void => {
    for (const hasher of hashers) hasher.update(piece)
  }
  const list: Buffer[] | undefined = isSpliced(indexed) ? [] : undefined
  let hashes: string[]
  let readBytes = 0
  try {
    await records.read(packed, indexed, (piece) => {
      if (list) list.push(piece)
      else hash(piece)
      readBytes += piece.length
      onBytes(readBytes)
    })
    const stored = list && { key, info: indexed, bytes: Buffer.concat(list) }
    if (stored && !(await readSpliced(records, stored, hash))) return
  } finally {
    hashes = hashers.map((hasher) => hasher.finish())
  }
  if (key.kind === 'cas' && !hashes.includes(key.name))
    throw corrupt('the content does not match its hash')
}

/** Finds blob files that no entry points at, which would take space that is not counted. */
function checkBlobFiles(
  recordStore: RecordStore,
  repair: boolean,
  problem: (text: string) => void,
): void {
  for (const file of recordStore.blobs.ids()) {
    const header = recordStore.blobs.header(file)
    // Before a repair, a file without a header may be that of a damaged entry, already reported.
    if (!header && !repair) continue
    const indexed = header && recordStore.pendingIndex.get(header.key)
    if (indexed && isSamePlace(indexed, { file, offset: OWN_FILE })) continue
    problem(`${recordStore.layout.blob(file)} belongs to no entry`)
    if (repair) recordStore.blobs.remove([file])
  }
}
