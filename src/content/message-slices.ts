/** Decoding untrusted protobuf of any size in steps of bounded cost. */

import { yieldIfBusy } from '../concurrency/pacing.js'
import type { Room } from '../concurrency/sharing/work.js'
import { CacheError } from '../errors.js'
import type { MessageType } from '../proto/message.js'
import { type Decoded, Reader } from '../proto/reader.js'

/** Decoding this much takes about a millisecond, whatever it holds. */
const SLICE_BYTES = 32 * 1024
const MAX_FIELD_BYTES = 2 * SLICE_BYTES
/** More digests than the largest request can hold. */
const MAX_ITEMS = 300_000
/** What a field of bytes counts as, since it is neither read nor copied. */
const VIEW_BYTES = 16
/** What an item of a list takes once it is decoded, beside its strings. */
const ITEM_BYTES = 200
/** The items of a message this short are within the room that every call has. */
const FEW_BYTES = 96
const [VARINT, LENGTH_DELIMITED, START_GROUP] = [0, 2, 3]

/**
 * Decodes a message as a run of partial ones, each with some of its fields. It throws `bad-request`
 * if the bytes are no such message.
 */
export function* decodeInSlices<Message extends Decoded>(
  type: MessageType<Message>,
  bytes: Buffer,
): Generator<Message> {
  for (const slice of slicesOf(type, bytes)) yield decodeSlice(type, slice)
}

function* slicesOf(type: MessageType, bytes: Buffer): Generator<Buffer> {
  const reader = new Reader(bytes)
  do {
    const start = reader.pos
    try {
      if (bytes.length <= SLICE_BYTES) reader.pos = bytes.length
      else skipFields(type, reader, bytes.length, SLICE_BYTES)
    } catch (error) {
      throw error instanceof CacheError ? error : malformed()
    }
    yield bytes.subarray(start, reader.pos)
  } while (reader.pos < bytes.length)
}

/** Decodes a whole message, without its unknown fields. It returns a promise for a large one. */
export function decodePaced<Message extends Decoded>(
  type: MessageType<Message>,
  bytes: Buffer,
  room?: Room,
): Message | Promise<Message> {
  if (bytes.length > SLICE_BYTES) return decodeLarge(type, bytes, room)
  const mostBytes = mostListBytes(type, bytes.length)
  if (mostBytes === 0) return decodeSlice(type, bytes)
  const decodeInRoom = (): Message => {
    const message = decodeSlice(type, bytes)
    room?.giveBack(mostBytes - listBytesOf(type, message))
    return message
  }
  const waiting = room?.take(mostBytes)
  return waiting ? waiting.then(decodeInRoom) : decodeInRoom()
}

async function decodeLarge<Message extends Decoded>(
  type: MessageType<Message>,
  bytes: Buffer,
  room?: Room,
): Promise<Message> {
  // Room for one slice, which passes to the next once this one has room of its own.
  const mostBytes = mostListBytes(type, SLICE_BYTES)
  let whole: Message | undefined
  let takenBytes = 0
  if (mostBytes > 0) await room?.take(mostBytes)
  for (const slice of slicesOf(type, bytes)) {
    const isFirst = !whole
    whole = decodeSlice(type, slice, whole)
    const addedBytes = listBytesOf(type, whole) - takenBytes
    takenBytes += addedBytes
    if (addedBytes > 0) await room?.take(addedBytes)
    if (!isFirst) await yieldIfBusy()
  }
  room?.giveBack(mostBytes)
  return whole as Message
}

function mostListBytes({ lists }: MessageType, length: number): number {
  return length > FEW_BYTES && lists.length > 0 ? Math.ceil(length / 2) * ITEM_BYTES : 0
}

/** Two bytes of a request can become an object. It throws if a list is too long. */
function listBytesOf({ lists }: MessageType, message: object): number {
  let items = 0
  for (const name of lists) {
    const list = (message as Record<string, unknown>)[name] as unknown[]
    if (list.length > MAX_ITEMS) {
      throw new CacheError('too-large', `a list in a request has at most ${MAX_ITEMS} items`)
    }
    // Numbers take no more than the room for the request itself.
    if (typeof list[0] !== 'number') items += list.length
  }
  return items * ITEM_BYTES
}

/** For bytes that are known to be few. With `into`, their fields are added to that message. */
export function decodeSlice<Message extends Decoded>(
  type: MessageType<Message>,
  bytes: Buffer,
  into?: Message,
): Message {
  try {
    return type.read(new Reader(bytes), into)
  } catch {
    throw malformed()
  }
}

/** Skips fields up to `end`, or until decoding them would cost `enough`. Returns that cost. */
function skipFields(type: MessageType, reader: Reader, end: number, enough: number): number {
  let cost = 0
  while (reader.pos < end && cost < enough) cost += skipField(type, reader)
  if (reader.pos > end) throw malformed()
  return cost
}

function skipField(type: MessageType, reader: Reader): number {
  const tag = reader.tag()
  if ((tag & 7) === START_GROUP) throw malformed() // proto3 has none.
  if ((tag & 7) !== LENGTH_DELIMITED) {
    // Skipping a number would go on for as long as its bytes say.
    if ((tag & 7) === VARINT) reader.uint64()
    else reader.skipType(tag & 7)
    return 2
  }
  const length = reader.size()
  const end = reader.pos + length
  const field = type.fields[tag >>> 3]
  let cost = !field || field.isBytes ? VIEW_BYTES : length + 2
  if (length > SLICE_BYTES && field?.type) {
    cost = skipFields(field.type(), reader, end, MAX_FIELD_BYTES)
  }
  if (cost >= MAX_FIELD_BYTES) {
    throw new CacheError('too-large', `${field?.name} has over ${MAX_FIELD_BYTES} bytes`)
  }
  reader.skip(end - reader.pos)
  return cost
}

function malformed(): CacheError {
  return new CacheError('bad-request', 'the request is not a valid message')
}
