/** Decoding untrusted protobuf of any size in steps of bounded cost. */

import protobuf from 'protobufjs'
import { yieldIfBusy } from '../concurrency/pacing.js'
import type { Room } from '../concurrency/sharing/work.js'
import { CacheError } from '../errors.js'
import { readerOf } from './reapi.js'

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

type Fields = Record<string, unknown>

/**
 * Decodes a message as a run of partial ones, each with some of its fields. It throws `bad-request`
 * if the bytes are no such message.
 */
export function* decodeInSlices<Message>(type: protobuf.Type, bytes: Buffer): Generator<Message> {
  const reader = protobuf.Reader.create(bytes)
  do {
    const start = reader.pos
    try {
      if (bytes.length <= SLICE_BYTES) reader.pos = bytes.length
      else skipFields(type, reader, bytes.length, SLICE_BYTES)
    } catch (error) {
      throw error instanceof CacheError ? error : malformed()
    }
    yield decodeSlice<Message>(type, bytes.subarray(start, reader.pos))
  } while (reader.pos < bytes.length)
}

/** Decodes a whole message, without its unknown fields. It returns a promise for a large one. */
export function decodePaced<Message>(
  type: protobuf.Type,
  bytes: Buffer,
  room?: Room,
): Message | Promise<Message> {
  if (bytes.length > SLICE_BYTES) return decodeLarge(type, bytes, room)
  const mostBytes = mostListBytes(type, bytes.length)
  if (mostBytes === 0) return decodeSlice(type, bytes)
  const decode = (): Message => {
    const message = decodeSlice<Fields>(type, bytes)
    room?.giveBack(mostBytes - listBytesOf(type, message))
    return message as Message
  }
  const waiting = room?.take(mostBytes)
  return waiting ? waiting.then(decode) : decode()
}

async function decodeLarge<Message>(
  type: protobuf.Type,
  bytes: Buffer,
  room?: Room,
): Promise<Message> {
  // Room for one slice, which passes to the next once this one has room of its own.
  const mostBytes = mostListBytes(type, SLICE_BYTES)
  let whole: Fields | undefined
  if (mostBytes > 0) await room?.take(mostBytes)
  for (const part of decodeInSlices<Fields>(type, bytes)) {
    const listBytes = listBytesOf(type, part)
    if (listBytes > 0) await room?.take(listBytes)
    if (whole) await yieldIfBusy()
    whole = whole ? merge(whole, part) : part
  }
  room?.giveBack(mostBytes)
  return whole as Message
}

function mostListBytes({ fieldsArray }: protobuf.Type, length: number): number {
  const mayBeMany = length > FEW_BYTES && fieldsArray.some(({ repeated }) => repeated)
  return mayBeMany ? Math.ceil(length / 2) * ITEM_BYTES : 0
}

/** Two bytes of a request can become an object. */
function listBytesOf({ fieldsArray }: protobuf.Type, message: Fields): number {
  let items = 0
  for (const { name, repeated } of fieldsArray) {
    const list = repeated ? (message[name] as unknown[]) : []
    // Numbers take no more than the room for the request itself.
    if (typeof list[0] !== 'number') items += list.length
  }
  return items * ITEM_BYTES
}

function merge(whole: Fields, part: Fields): Fields {
  for (const [name, value] of Object.entries(part)) {
    const earlier = Object.hasOwn(whole, name) ? whole[name] : undefined
    if (Array.isArray(earlier)) {
      for (const item of value as unknown[]) earlier.push(item)
      if (earlier.length > MAX_ITEMS) {
        throw new CacheError('too-large', `a list in a request has at most ${MAX_ITEMS} items`)
      }
    } else {
      const isMessage = earlier instanceof protobuf.Message
      whole[name] = isMessage ? merge(earlier as object as Fields, value as Fields) : value
    }
  }
  return whole
}

/** For a message that is known to be small. */
export function decodeSlice<Message>(type: protobuf.Type, bytes: Buffer): Message {
  try {
    return type.decode(readerOf(bytes)) as Message
  } catch {
    throw malformed()
  }
}

/** Skips fields up to `end`, or until decoding them would cost `enough`. Returns that cost. */
function skipFields(
  type: protobuf.Type,
  reader: protobuf.Reader,
  end: number,
  enough: number,
): number {
  let cost = 0
  while (reader.pos < end && cost < enough) cost += skipField(type, reader)
  if (reader.pos > end) throw malformed()
  return cost
}

function skipField(type: protobuf.Type, reader: protobuf.Reader): number {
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
  const field = type.fieldsById[tag >>> 3]
  let cost = !field || field.type === 'bytes' ? VIEW_BYTES : length + 2
  if (length > SLICE_BYTES && field?.resolvedType instanceof protobuf.Type) {
    cost = skipFields(field.resolvedType, reader, end, MAX_FIELD_BYTES)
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
