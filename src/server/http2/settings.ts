import { MAX_HEADER_LIST_BYTES } from './hpack.js'
import {
  ConnectionError,
  ErrorCode,
  MAX_31_BITS,
  MAX_PAYLOAD_BYTES,
  Setting,
  uint32s,
} from './protocol.js'

export const MAX_STREAMS = 512
/** What a client may send ahead of a stream's reader, until a long link earns it more. */
export const STREAM_WINDOW_BYTES = 512 * 1024
/** The same while memory is tight, for a stream that has no room yet. */
export const NARROW_WINDOW_BYTES = 4 * 1024

/** The payload of our SETTINGS frame. */
export const OUR_SETTINGS = Buffer.concat(
  [
    [Setting.maxConcurrentStreams, MAX_STREAMS],
    [Setting.initialWindowSize, STREAM_WINDOW_BYTES],
    [Setting.maxHeaderListSize, MAX_HEADER_LIST_BYTES],
  ].map((pair) => uint32s(...pair).subarray(2)),
)

export function windowSetting(bytes: number): Buffer {
  return uint32s(Setting.initialWindowSize, bytes).subarray(2)
}

/** Throws for a value that no client may send. */
export function checkSetting(id: number, value: number): void {
  if (id === Setting.initialWindowSize && value > MAX_31_BITS) {
    throw new ConnectionError(ErrorCode.flowControl, 'a window is over the limit')
  }
  const isBadFrameSize = id === Setting.maxFrameSize && (value < MAX_PAYLOAD_BYTES || value >> 24)
  if (isBadFrameSize || (id === Setting.enablePush && value > 1)) {
    throw new ConnectionError(ErrorCode.protocol, 'a setting is out of range')
  }
}
