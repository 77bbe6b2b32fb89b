/**
 * Content is cut into zstd frames of this much input. An open transfer holds about one frame, and
 * larger frames compress no better.
 */
export const FRAME_BYTES = 256 * 1024

/** The frames of uploads while very many are open. */
export const SHORT_FRAME_BYTES = 64 * 1024

/** Content up to this size is compressed inline. */
export const SMALL_BYTES = 32 * 1024

/** One standard zstd frame of an entry. */
export interface Frame {
  readonly zstd: Buffer
  /** Where the frame starts in the uncompressed content. */
  readonly offset: number
  readonly logicalBytes: number
}

/** Content of at most one frame is passed as it is, which spares small entries all streaming. */
export type Frames = Frame | AsyncIterable<Frame>

export function isOneFrame(frames: Frames): frames is Frame {
  return 'zstd' in frames
}

export function eachFrame(frames: Frames): AsyncIterable<Frame> | Frame[] {
  return isOneFrame(frames) ? [frames] : frames
}

export const ZSTD_MAGIC = 0xfd2fb528
