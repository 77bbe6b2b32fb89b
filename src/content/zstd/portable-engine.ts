import { SMALL_BYTES } from '../frame.js'
import type { ZstdEngine } from './engine.js'

/**
 * For a Node without zstd. @mongodb-js/zstd works off-thread, but a call to it costs four times
 * what compressing 4 KiB does, so small frames go to an addon that has synchronous calls. It also
 * takes no level, and always uses 3.
 */
export async function portableEngine(): Promise<ZstdEngine> {
  const { default: threaded } = await import('@mongodb-js/zstd')
  const { default: inline } = await import('@toondepauw/node-zstd')
  const [encoder, decoder] = [new inline.Encoder(1), new inline.Decoder()]
  return {
    compress: (plain) =>
      plain.length <= SMALL_BYTES ? encoder.encodeSync(plain) : threaded.compress(plain),
    decompress: (frame, logicalBytes) =>
      logicalBytes <= SMALL_BYTES ? decoder.decodeSync(frame) : threaded.decompress(frame),
  }
}
