import type { FrameWriter } from './frame-writer.js'
import { Link } from './link.js'
import { DEFAULT_WINDOW_BYTES, FrameType, uint32s } from './protocol.js'
import {
  NARROW_WINDOW_BYTES,
  OUR_SETTINGS,
  STREAM_WINDOW_BYTES,
  windowSetting,
} from './settings.js'

/** It is given back as data arrives, so a stream that is not read holds up no other. */
const CONNECTION_WINDOW_BYTES = 16 * 1024 * 1024
export const LINK_PING = Buffer.from('how far?')

/** What a client may send on a connection: its window, and the one that each stream starts with. */
export class Inflow {
  streamWindow = STREAM_WINDOW_BYTES
  readonly link = new Link(() => this.writer.frame(FrameType.ping, 0, 0, LINK_PING))
  /** The streams that have a `WideWindow`. They divide what the link needs. */
  uploads = 0
  #owedBytes = 0

  /** Writes the frames that open the connection. */
  constructor(private readonly writer: FrameWriter) {
    writer.frame(FrameType.settings, 0, 0, OUR_SETTINGS)
    this.grant(0, CONNECTION_WINDOW_BYTES - DEFAULT_WINDOW_BYTES)
  }

  noteArrived(bytes: number): void {
    this.#owedBytes += bytes
    if (this.#owedBytes < CONNECTION_WINDOW_BYTES / 8) return
    this.grant(0, this.#owedBytes)
    this.#owedBytes = 0
  }

  /** Narrows or restores the window of every stream. Returns by how much that changes each. */
  setTight(isTight: boolean): number {
    const window = isTight ? NARROW_WINDOW_BYTES : STREAM_WINDOW_BYTES
    const change = window - this.streamWindow
    this.streamWindow = window
    if (change !== 0) this.writer.frame(FrameType.settings, 0, 0, windowSetting(window))
    return change
  }

  /** Lets the client send more on a stream, or with the id 0 on the connection. */
  grant(id: number, bytes: number): void {
    this.writer.frame(FrameType.windowUpdate, 0, id, uint32s(bytes))
  }
}
