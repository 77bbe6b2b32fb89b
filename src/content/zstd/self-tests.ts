/** These alone decide whether node:zlib's private parts are used, on any version of Node. */
import { within } from '../../concurrency/patience.js'
import { orUndefined } from '../../errors.js'
import { SMALL_BYTES } from '../frame.js'
import { rawFrame } from '../raw-frame.js'
import { type Decoder, STEP_BYTES } from './decoder.js'
import type { ZstdEngine } from './engine.js'

/** A completion that never comes must not hold up the start for ever. */
const PATIENCE_MS = 10_000
const JUNK = Buffer.from('this is no frame')
const SKIPPABLE = Buffer.from('5f2a4d1802000000abcd', 'hex')
/** Two blocks of 128 KiB of zeros, each of which fills a step's output exactly. */
const ZEROS = Buffer.from('28b52ffd00380200100003001000', 'hex')
const WRONG_CHECKSUM = Buffer.from('28b52ffd240001000000000000', 'hex')
const MAX_STEPS = 20

export function isSoundEngine(engine: ZstdEngine): Promise<boolean> {
  const inlineAndPooled = async (): Promise<boolean> =>
    (await handles(engine, 1000)) && (await handles(engine, SMALL_BYTES + 1))
  return within(PATIENCE_MS, inlineAndPooled(), () => false).catch(() => false)
}

/** No wrong frame may pass for content of this length, or spoil the frame after it. */
async function handles(engine: ZstdEngine, bytes: number): Promise<boolean> {
  const decompress = async (frame: Buffer) => engine.decompress(frame, bytes)
  const plain = Buffer.alloc(bytes, 'aria')
  const frame = rawFrame(plain)
  const [cutShort, tooLong] = [frame.subarray(0, -1), rawFrame(Buffer.alloc(bytes + 2))]
  const followed = [JUNK, frame].map((more) => Buffer.concat([frame, more]))
  for (const wrong of [JUNK, cutShort, tooLong, ...followed]) {
    if ((await decompress(wrong).catch(() => undefined))?.length === bytes) return false
    if (!plain.equals(await decompress(frame))) return false
  }
  for (const content of [plain, Buffer.alloc(bytes, 'cache')]) {
    if (!content.equals(await decompress(await engine.compress(content)))) return false
  }
  return true
}

export function isSoundDecoder(create: () => Decoder): boolean {
  const decode = (...frames: Buffer[]) =>
    orUndefined(() => framesIn(create(), Buffer.concat(frames)))
  const plain = Buffer.alloc(STEP_BYTES + 1, 'aria')
  const frame = rawFrame(plain)
  const expected = [plain, Buffer.alloc(0), Buffer.alloc(2 * STEP_BYTES), plain]
  const found = decode(frame, SKIPPABLE, ZEROS, frame)
  return (
    found?.length === expected.length &&
    expected.every((content, at) => found[at]?.equals(content)) &&
    decode(WRONG_CHECKSUM) === undefined &&
    decode(frame, WRONG_CHECKSUM) === undefined
  )
}

/** The content of each frame that ends. */
function framesIn(decoder: Decoder, bytes: Buffer): Buffer[] {
  const frames: Buffer[] = []
  const parts: Buffer[] = []
  try {
    for (let at = 0, steps = 0; at < bytes.length && steps < MAX_STEPS; steps++) {
      const { consumed, plain, frameEnded } = decoder.step(bytes.subarray(at))
      at += consumed
      parts.push(plain)
      if (frameEnded) frames.push(Buffer.concat(parts.splice(0)))
    }
    return frames
  } finally {
    decoder.free()
  }
}
