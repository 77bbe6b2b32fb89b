/** What the code that is generated from the .proto files has in common, and how to use it. */
import protobuf from 'protobufjs/minimal.js'
import { type Decoded, Reader, type Reading } from './reader.js'

/** A message to encode. Any field may be left out. */
export type Draft<Message> = { readonly [Name in keyof Message]?: DraftOf<Message[Name]> }

type DraftOf<Value> = Value extends Uint8Array
  ? Uint8Array
  : Value extends (infer Item)[]
    ? readonly DraftOf<Item>[]
    : Draft<Value>

export interface MessageType<Message extends Decoded = Decoded> {
  /** Each field's number, by its name. */
  numbers: Record<Exclude<keyof Message, keyof Decoded>, number>
  /** By number. `type` is that of a message. */
  fields: Record<number, { name: string; isBytes?: true; type?(): MessageType }>
  /** The names of the repeated fields. */
  lists: readonly string[]
  read(reader: Reader, into?: Message): Message
  write(writer: protobuf.Writer, message: Draft<Message>): void
}

/** A service's method. */
export interface Rpc<Request extends Decoded = Decoded, Response extends Decoded = Decoded> {
  service: string
  name: string
  path: string
  request: MessageType<Request>
  response: MessageType<Response>
  takesStream: boolean
  givesStream: boolean
}

/** Fields of bytes are views of `bytes`. It throws if those are no such message. */
export function decode<Message extends Decoded>(
  type: MessageType<Message>,
  bytes: Buffer,
  reading?: Reading,
): Message {
  return type.read(new Reader(bytes, reading))
}

/** Writes fields by number and leaves out defaults, as a message that is hashed must. */
export function encode<Message extends Decoded>(
  type: MessageType<Message>,
  message: NoInfer<Draft<Message>>,
): Buffer {
  const writer = protobuf.Writer.create()
  type.write(writer, message)
  return writer.finish() as Buffer
}

/** What comes before a field's `length` bytes, so that those can be sent without a copy. */
export function fieldStart(number: number, length: number): Buffer {
  const tag = (number << 3) | 2
  return protobuf.Writer.create().uint32(tag).uint32(length).finish() as Buffer
}
