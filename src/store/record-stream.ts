import type { Frame } from '../content/frame.js'
import {
  checkedFrame,
  corrupt,
  decodeHeader,
  decodePrefix,
  type FramePrefix,
  LEAD_BYTES,
  MAX_HEADER_BYTES,
  PREFIX_BYTES,
  type RecordHeader,
} from './record.js'

/** A record's bytes, read front to back. */
export interface ByteSource {
  /** Resolves to fewer bytes only at the end. */
  take(bytes: number): Promise<Buffer>
  skip(bytes: number): Promise<void>
}

export function bufferSource(bytes: Buffer): ByteSource {
  let position = 0
  const take = async (length: number): Promise<Buffer> => {
    position += length
    return bytes.subarray(position - length, position)
  }
  return { take, skip: async (length) => void (await take(length)) }
}

export async function readHeader(source: ByteSource, salt: number): Promise<RecordHeader> {
  const lead = await source.take(LEAD_BYTES)
  const restBytes = lead.length === LEAD_BYTES ? lead.readUInt32LE(4) : 0
  const rest = await source.take(Math.min(restBytes, MAX_HEADER_BYTES))
  const header = decodeHeader(Buffer.concat([lead, rest]), salt)
  if (!header) throw corrupt('the record header is damaged')
  return header
}

/**
 * Yields the checked frames that follow a header, from the one that holds `fromByte`. What `recall`
 * has for a frame's offset is yielded in its place, and spares reading it.
 */
export async function* readFrames<Known extends Omit<FramePrefix, 'checksum'> = never>(
  source: ByteSource,
  header: RecordHeader,
  fromByte: number,
  recall?: (offset: number) => Known | undefined,
): AsyncGenerator<Frame | NoInfer<Known>> {
  let offset = 0
  for (let index = 1; index <= header.frameCount; index++) {
    const known = offset >= fromByte ? recall?.(offset) : undefined
    if (known) {
      await source.skip(PREFIX_BYTES + known.zstdBytes)
      offset += known.logicalBytes
      yield known
      continue
    }
    const prefix = decodePrefix(await source.take(PREFIX_BYTES))
    const end = offset + prefix.logicalBytes
    if (index === header.frameCount ? end !== header.logicalBytes : end > header.logicalBytes) {
      throw corrupt('the frames do not add up to the length of the entry')
    }
    if (end <= fromByte && fromByte > 0) await source.skip(prefix.zstdBytes)
    else yield checkedFrame(header.key, prefix, await source.take(prefix.zstdBytes), offset)
    offset = end
  }
}
