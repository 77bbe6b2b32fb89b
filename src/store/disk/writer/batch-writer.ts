import fs from 'node:fs'
import type { Codec } from '../../../content/codec.js'
import { free, recycle } from '../../../runtime/buffers.js'
import { isSameWrite } from '../../entries.js'
import type { PackedKey } from '../../key.js'
import { encodeSmallRecord } from '../../record.js'
import { diskError } from '../disk-error.js'
import { IndexDamaged } from '../format/index-db.js'
import { isSamePlace, pathOf } from '../format/index-entry.js'
import type { Append, Batch, Command, Reply, Writing } from '../writer-messages.js'
import type { NewRecord, RecordStore } from './record-store.js'

export function failedReply(id: number, error: unknown): Reply {
  if (error instanceof IndexDamaged) throw error
  const { code, message } = diskError(error)
  return { id, failure: { code, message } }
}

/** Applies the writes, uses and removals that the serving thread sends. */
export class BatchWriter {
  constructor(
    private readonly recordStore: RecordStore,
    private readonly codec: Codec,
  ) {}

  /** The small records of all the batches come last, and share one sync. */
  apply(batches: readonly Batch[]): Reply[] {
    const replies: Reply[] = []
    for (const { commands, ids, touches } of batches) {
      for (const [key, usedMs] of touches) this.recordStore.touch(key, usedMs)
      for (const [at, command] of commands.entries()) {
        if (command.op !== 'append') replies.push(...this.#answer(ids[at] as number, command))
      }
    }
    return replies.concat(this.#appendAll(batches))
  }

  #appendAll(batches: readonly Batch[]): Reply[] {
    const replies: Reply[] = []
    const records: NewRecord[] = []
    const appendedKeys = new Set<PackedKey>()
    /** Replies that stand or fall with the appending of `records`. */
    const provisional: Reply[] = []

    for (const { commands, ids, payloads } of batches) {
      let payloadAt = payloads.byteOffset
      for (const [at, command] of commands.entries()) {
        if (command.op !== 'append') continue
        const id = ids[at] as number
        const payload = Buffer.from(payloads.buffer, payloadAt, command.bytes)
        payloadAt += command.bytes
        if ((command.ifAbsent || command.replacing) && appendedKeys.has(command.key)) {
          provisional.push({ id, outcome: false })
        } else if (this.#yieldsToExisting(command.key, command)) {
          replies.push({ id, outcome: false })
        } else {
          records.push(this.#recordOf(command, payload))
          appendedKeys.add(command.key)
          provisional.push({ id, outcome: true })
        }
      }
      if (payloads.length > 0) free(payloads.buffer)
    }

    try {
      if (records.length > 0) this.recordStore.append(records)
      return replies.concat(provisional)
    } catch (error) {
      return replies.concat(provisional.map(({ id }) => failedReply(id, error)))
    } finally {
      for (const { bytes } of records) recycle(bytes)
    }
  }

  #recordOf({ key, writer, attributes, logicalBytes, usedMs }: Append, payload: Buffer): NewRecord {
    // Plain payloads are small, so the codec answers at once.
    const zstd = logicalBytes === undefined ? (this.codec.compress(payload) as Buffer) : payload
    const frame = { zstd, offset: 0, logicalBytes: logicalBytes ?? payload.length }
    const { salt } = this.recordStore
    const { header, bytes } = encodeSmallRecord({ key, writer, attributes }, frame, salt)
    return { header, bytes, usedMs }
  }

  #yieldsToExisting(key: PackedKey, { ifAbsent, replacing, usedMs }: Writing): boolean {
    if (replacing) return !isSameWrite(this.recordStore.pendingIndex.get(key), replacing)
    const existing = ifAbsent && this.recordStore.pendingIndex.get(key)
    if (!existing || !fs.existsSync(pathOf(this.recordStore.layout, existing))) return false
    this.recordStore.touch(key, usedMs)
    return true
  }

  /** Gives no reply to the commands that the writer's own loop answers. */
  #answer(id: number, command: Command): Reply[] {
    try {
      const outcome = this.#outcomeOf(command)
      return outcome === undefined ? [] : [{ id, outcome }]
    } catch (error) {
      return [failedReply(id, error)]
    }
  }

  #outcomeOf(command: Command): boolean | undefined {
    const { recordStore } = this
    switch (command.op) {
      case 'adopt':
        if (this.#yieldsToExisting(command.header.key, command)) return false
        recordStore.adopt(command.uploadPath, command.header, command.usedMs)
        return true
      case 'delete':
        // An entry may be absent only because an earlier removal got halfway.
        recordStore.tombstones.settle()
        if (!recordStore.pendingIndex.get(command.key)) return false
        return recordStore.remove([command.key], { durably: true }).length > 0
      case 'purge': {
        recordStore.tombstones.settle()
        const due = command.entries.filter(([key, by]) =>
          isSameWrite(recordStore.pendingIndex.get(key), by),
        )
        for (const keys of recordStore.inCommits(due.map(([key]) => key))) {
          recordStore.remove(keys, { durably: true })
        }
        return true
      }
      case 'commit':
        recordStore.commit()
        return true
      case 'discard': {
        const entry = recordStore.pendingIndex.get(command.key)
        if (!entry || !isSamePlace(entry, command.place)) return false
        return recordStore.remove([command.key], { durably: false }).length > 0
      }
      case 'barrier':
      case 'look':
        return true
      default:
        return undefined
    }
  }
}
