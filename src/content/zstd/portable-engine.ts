import { Semaphore } from '../../concurrency/semaphore.js'
import { orUndefined } from '../../errors.js'
import { borrow } from '../../runtime/buffers.js'
import { mayTake } from '../../runtime/shortcuts.js'
import { type FrameCall, openSystemZstd, type SystemZstd } from '../../runtime/system-zstd.js'
import { SMALL_BYTES } from '../frame.js'
import { maxFrameBytes, POOL_JOBS, type ZstdEngine } from './engine.js'
import { isSoundEngine } from './self-tests.js'

const LEVELS = { small: 1, large: 2 }
const [LEVEL, HASH_LOG, CHAIN_LOG] = [100, 102, 103]
/** With its tables halved, level 2 takes 60% of level 3's time, and stores up to 4% more. */
const PARAMETERS = [
  [LEVEL, LEVELS.large],
  [HASH_LOG, 13],
  [CHAIN_LOG, 13],
] as const

/**
 * For a Node without zstd. Its addon makes a context and a buffer for each frame, so large frames go
 * to the system's library where there is one.
 */
export async function portableEngine(): Promise<ZstdEngine> {
  const { default: addon } = await import('@toondepauw/node-zstd')
  const [small, large] = [new addon.Encoder(LEVELS.small), new addon.Encoder(LEVELS.large)]
  const decoder = new addon.Decoder()
  const withLargeFrames = ({ compress, decompress }: ZstdEngine): ZstdEngine => ({
    compress: (plain) => (plain.length <= SMALL_BYTES ? small.encodeSync(plain) : compress(plain)),
    decompress: (frame, logicalBytes) =>
      logicalBytes <= SMALL_BYTES ? decoder.decodeSync(frame) : decompress(frame, logicalBytes),
  })
  const system = mayTake('system-zstd') ? orUndefined(openSystemZstd) : undefined
  const tried = system && withLargeFrames(systemEngine(system))
  if (tried && (await isSoundEngine(tried))) return tried
  return withLargeFrames({
    compress: (plain) => large.encode(plain),
    decompress: (frame) => decoder.decode(frame),
  })
}

function systemEngine(system: SystemZstd): ZstdEngine {
  const slots = new Semaphore(POOL_JOBS)
  const runner = (create: () => FrameCall) => {
    const idle: FrameCall[] = []
    return (input: Buffer, outputBytes: number): Promise<Buffer> =>
      slots.run(() => {
        const call = idle.pop() ?? create()
        return call(input, borrow(outputBytes)).finally(() => idle.push(call))
      })
  }
  const compress = runner(() => system.compressor(PARAMETERS))
  return {
    compress: (plain) => compress(plain, maxFrameBytes(plain.length)),
    decompress: runner(system.decompressor),
  }
}
