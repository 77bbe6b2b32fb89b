/**
 * An object is stored as a blob: DOMAIN, the length of its list of references, that list, and its
 * data. The list has each id after its length. Both lengths have four bytes, big-endian.
 */
import type { Blobs } from '../../cache/blobs.js'
import type { Caller } from '../../cache/caller.js'
import { yieldIfBusy } from '../../concurrency/pacing.js'
import { type Digest, hashing } from '../../content/digest.js'
import { kept } from '../../content/last-use.js'
import { abandon } from '../../content/pieces.js'
import { CacheError } from '../../errors.js'
import type { DataSource } from './data-source.js'

const DOMAIN = Buffer.from('aria-cache xcode object 1\0')
const LENGTH_BYTES = 4
const LIST_AT = DOMAIN.length + LENGTH_BYTES
const MAX_LIST_BYTES = 8 * 1024 * 1024

/** Whoever gets one must close it. They are the last user of each chunk of `data`. */
export interface OpenObject {
  references: Buffer[]
  dataBytes: number
  data: AsyncIterable<Buffer>
  close(): void
}

export async function putObject(
  blobs: Blobs,
  caller: Caller,
  references: readonly Uint8Array[],
  source: DataSource,
): Promise<Digest> {
  const head = headOf(references)
  const sizeBytes = head.length + source.bytes
  const maxBytes = blobs.maxBytesIn(caller.namespace)
  if (sizeBytes > maxBytes) {
    throw new CacheError('too-large', `larger than this cache has room for (${maxBytes} bytes)`)
  }
  async function* chunks(): AsyncGenerator<Buffer> {
    yield head
    yield* source.chunks()
  }
  const digest = { hash: '', sizeBytes }
  const onEnd = ([hash = '']: string[]): void => {
    digest.hash = hash
  }
  for await (const _ of hashing(chunks(), ['blake3'], onEnd)) await yieldIfBusy()
  // It is verified on its way in, so a file that has changed since is refused.
  const upload = { chunks: chunks(), encoding: 'identity', declaredBytes: sizeBytes } as const
  await blobs.put(caller, digest.hash, upload, 'blake3')
  return digest
}

/** Undefined if there is no such blob, or if it is not an object. */
export async function openObject(
  blobs: Blobs,
  caller: Caller,
  { hash, sizeBytes }: Digest,
): Promise<OpenObject | undefined> {
  const download = await blobs.get(caller, hash, {})
  if (!download) return undefined
  const { body, bodyBytes } = download
  const close = (): void => abandon(body)
  if (bodyBytes !== sizeBytes) return void close()
  const rest = Buffer.isBuffer(body) ? [body].values() : body
  const start: Buffer[] = []
  let startBytes = 0
  const readStart = async (bytes: number): Promise<Buffer> => {
    while (startBytes < bytes) {
      const { value: chunk } = await rest.next()
      if (!chunk) break
      startBytes += chunk.length
      start.push(kept(chunk))
    }
    return start.length === 1 ? (start[0] as Buffer) : Buffer.concat(start)
  }

  const lead = await readStart(LIST_AT)
  const isOurs = lead.length >= LIST_AT && DOMAIN.equals(lead.subarray(0, DOMAIN.length))
  const listBytes = isOurs ? lead.readUInt32BE(DOMAIN.length) : Infinity
  const dataAt = LIST_AT + listBytes
  if (listBytes > MAX_LIST_BYTES || dataAt > sizeBytes) return void close()
  const head = await readStart(dataAt)
  const references = idsOfList(head.subarray(LIST_AT, dataAt))
  async function* data(): AsyncGenerator<Buffer> {
    if (head.length > dataAt) yield head.subarray(dataAt)
    yield* rest
  }
  return references
    ? { references, dataBytes: sizeBytes - dataAt, data: data(), close }
    : void close()
}

function headOf(references: readonly Uint8Array[]): Buffer {
  const listBytes = references.reduce((sum, id) => sum + LENGTH_BYTES + id.length, 0)
  if (listBytes > MAX_LIST_BYTES) {
    throw new CacheError('too-large', `an object's references have at most ${MAX_LIST_BYTES} bytes`)
  }
  const head = Buffer.allocUnsafe(LIST_AT + listBytes)
  let at = head.writeUInt32BE(listBytes, DOMAIN.copy(head))
  for (const id of references) {
    at = head.writeUInt32BE(id.length, at)
    head.set(id, at)
    at += id.length
  }
  return head
}

function idsOfList(list: Buffer): Buffer[] | undefined {
  const ids: Buffer[] = []
  let at = 0
  while (at + LENGTH_BYTES <= list.length) {
    const start = at + LENGTH_BYTES
    at = start + list.readUInt32BE(at)
    ids.push(list.subarray(start, at))
  }
  return at === list.length ? ids : undefined
}
