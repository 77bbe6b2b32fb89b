import { CacheError } from '../../errors.js'

export const STEP_BYTES = 128 * 1024

export interface Step {
  consumed: number
  /** Borrowed, and at most STEP_BYTES. */
  plain: Buffer
  frameEnded: boolean
}

/** A streaming decoder for untrusted zstd. It must be freed. */
export interface Decoder {
  /** Stops at the end of a frame. What it has not consumed must be offered again. */
  step(bytes: Buffer): Step
  free(): void
}

export function damaged(detail: string): CacheError {
  return new CacheError('bad-request', `the zstd data is damaged (${detail})`)
}
