import type { Socket } from 'node:net'
import type { Work } from '../../concurrency/sharing/work.js'
import { messageOf } from '../../errors.js'
import { handOver, spend } from '../../runtime/buffers.js'
import { type EndReason, ResetAllowance } from '../connection-limits.js'
import { AnsweredStreams } from './answered-streams.js'
import { type FrameListener, FrameReader } from './frame-reader.js'
import { FrameWriter } from './frame-writer.js'
import { type Headers, NO_TABLE } from './hpack.js'
import { Inflow, LINK_PING } from './inflow.js'
import {
  ConnectionError,
  DEFAULT_WINDOW_BYTES,
  ErrorCode,
  Flag,
  FrameType,
  MAX_31_BITS,
  MAX_PAYLOAD_BYTES,
  Setting,
  uint32s,
} from './protocol.js'
import { SendQueue } from './send-queue.js'
import { checkSetting, MAX_STREAMS } from './settings.js'
import { Stream, type StreamHost } from './stream.js'
import { StreamStarter } from './stream-starter.js'

export interface ConnectionOptions {
  stallMs: number
  /** Holds the connection's own memory. Each stream's work is beside it. */
  work: Work
  /** Whether clients should send less ahead. */
  isTight(): boolean
  /** Resolves when all work for the stream is over, and never rejects. */
  serve(stream: Stream): Promise<void>
  /** Called once if it is we who end the connection. */
  onEnd(reason: EndReason, cause: string): void
}

const TICK_MS = 25
/** Node would read a busy socket many times over before it turns to the others. */
const READ_TURN_MS = 5
/** How long a client gets to read our last frames and close. */
const LINGER_MS = 1000
const DRAIN_PING = Buffer.from('draining')
const NOTHING = Buffer.alloc(0)

const END_REASONS: Record<number, EndReason> = {
  [ErrorCode.enhanceYourCalm]: 'flood',
  [ErrorCode.internal]: 'error',
}

/**
 * The server's side of an HTTP/2 connection. node:http2 will not do for gRPC: on Node 20 it ends a
 * connection after 1,000 cancelled calls, and its streams cost more than a cache hit does.
 */
export class Connection implements FrameListener, StreamHost {
  readonly writer: FrameWriter
  readonly inflow: Inflow
  drainingSinceMs = Infinity
  readonly #reader = new FrameReader(this)
  readonly #sendQueue: SendQueue
  readonly #starter: StreamStarter
  readonly #streams = new Map<number, Stream>()
  readonly #answered = new AnsweredStreams()
  readonly #resets = new ResetAllowance()
  readonly #openedMs = performance.now()
  #lastId = 0
  /** Once we have said that no later stream will be served. */
  #finalId: number | undefined
  #isDrained = false
  #isOver = false
  #turnEndMs = Infinity
  #initialSendWindow = DEFAULT_WINDOW_BYTES
  #owesTableSize = false
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly socket: Socket,
    private readonly options: ConnectionOptions,
  ) {
    this.writer = new FrameWriter(socket, () => {
      this.#sendQueue.resume()
      this.#regulateReading()
      this.#count()
      this.#endIfDrained()
    })
    this.#sendQueue = new SendQueue(this.writer)
    this.#starter = new StreamStarter(options.serve)
    this.inflow = new Inflow(this.writer)
    socket.on('data', (chunk: Buffer) => this.#read(chunk))
    socket.on('error', () => {}) // It closes.
    socket.on('end', () => this.#closeStreams()).on('close', () => this.#closeStreams())
    this.#watch()
  }

  /** Whether a call is open, or an answer may not have reached the client. */
  get isBusy(): boolean {
    return this.#streams.size > 0 || !this.writer.isEmpty || this.#isDrained
  }

  get #isDraining(): boolean {
    return this.drainingSinceMs < Infinity
  }

  /** Tells the client to start its next calls elsewhere, and closes after the last one here. */
  drain(): void {
    if (this.#isDraining || this.#isOver) return
    this.drainingSinceMs = performance.now()
    // Calls that are on their way are still served. The ping's answer comes after the last of them.
    this.writer.frame(FrameType.goAway, 0, 0, uint32s(MAX_31_BITS, ErrorCode.none))
    this.writer.frame(FrameType.ping, 0, 0, DRAIN_PING)
    this.#watch()
  }

  /** Ends the connection now, with whatever calls it has. */
  end(reason: EndReason, cause: string, code: number = ErrorCode.none): void {
    if (this.#isOver) return
    this.options.onEnd(reason, cause)
    const head = uint32s(this.#finalId ?? this.#lastId, code)
    const told = Buffer.from(reason === 'error' ? '' : cause)
    this.writer.frame(FrameType.goAway, 0, 0, Buffer.concat([head, told]))
    this.writer.end()
    this.#closeStreams()
  }

  /** Like `end`, and its memory is freed whether or not the client reads. */
  abort(reason: EndReason, cause: string): void {
    this.end(reason, cause)
    setImmediate(() => this.socket.destroy())
  }

  sendHeaders(stream: Stream, block: Buffer, isLast: boolean): void {
    const payload = this.#owesTableSize ? Buffer.concat([NO_TABLE, block]) : block
    this.#owesTableSize = false
    const flags = Flag.endHeaders | (isLast ? Flag.endStream : 0)
    this.writer.frame(FrameType.headers, flags, stream.id, payload)
    if (!isLast) return
    if (!stream.hasEnded) this.#answered.add(stream.id, stream.received.length > MAX_PAYLOAD_BYTES)
    this.#remove(stream)
  }

  sendData(stream: Stream): void {
    this.#sendQueue.add(stream)
    if (this.writer.isFull) this.#count()
  }

  onHeaders(id: number, headers: Headers | undefined, isLast: boolean): void {
    // It may have had to give way in the middle of a chunk.
    if (this.#isOver) return
    if (id % 2 === 0) throw new ConnectionError(ErrorCode.protocol, 'a stream id is even')
    if (id <= this.#lastId) {
      if (isLast) this.onData(id, NOTHING, 0, true)
      else if (this.#streams.has(id)) this.#reset(id, ErrorCode.protocol)
      return
    }
    this.#lastId = id
    if (this.#streams.size >= MAX_STREAMS || this.#finalId !== undefined) {
      this.#reset(id, ErrorCode.refusedStream)
      return
    }
    const work = this.options.work.beside()
    const stream = new Stream(this, id, headers, this.#initialSendWindow, work)
    work.onGiveWay = () => this.#refuse(stream)
    stream.hasEnded = isLast
    this.#streams.set(id, stream)
    this.#starter.add(stream)
    stream.count()
  }

  onData(id: number, data: Buffer, windowBytes: number, isLast: boolean): void {
    const stream = this.#streamOf(id)
    if (!stream && isLast) this.#answered.remove(id)
    else if (!stream) this.#answered.onData(id)
    this.inflow.noteArrived(windowBytes)
    if (stream?.hasEnded) this.#reset(id, ErrorCode.streamClosed)
    else if (stream?.receive(data, windowBytes, isLast) === false) {
      this.#reset(id, ErrorCode.flowControl)
    }
  }

  onReset(id: number): void {
    const stream = this.#streamOf(id)
    // Resetting a stream that has been answered spares the client nothing.
    if (!stream) return void this.#answered.remove(id)
    this.#remove(stream)
    this.#countReset()
  }

  onSettings(settings: [id: number, value: number][]): void {
    let initialWindow = this.#initialSendWindow
    for (const [id, value] of settings) {
      checkSetting(id, value)
      if (id === Setting.headerTableSize) this.#owesTableSize = true
      if (id === Setting.initialWindowSize) initialWindow = value
    }
    this.writer.frame(FrameType.settings, Flag.ack, 0, NOTHING)
    const change = initialWindow - this.#initialSendWindow
    if (change === 0) return
    this.#initialSendWindow = initialWindow
    for (const stream of this.#streams.values()) this.#widen(stream, change)
  }

  onSettingsAck(): void {
    this.inflow.link.noteAnswer()
  }

  onPing(payload: Buffer, isAck: boolean): void {
    if (!isAck) {
      this.writer.frame(FrameType.ping, Flag.ack, 0, payload)
    } else if (payload.equals(LINK_PING)) {
      this.inflow.link.noteAnswer()
    } else if (this.#isDraining && this.#finalId === undefined) {
      this.#finalId = this.#lastId
      this.writer.frame(FrameType.goAway, 0, 0, uint32s(this.#finalId, ErrorCode.none))
      this.#endIfDrained()
    }
  }

  onWindowUpdate(id: number, bytes: number): void {
    if (id !== 0) {
      const stream = this.#streamOf(id)
      if (stream && bytes === 0) this.#reset(id, ErrorCode.protocol)
      else if (stream) this.#widen(stream, bytes)
      return
    }
    this.#sendQueue.window += bytes
    if (bytes === 0) throw new ConnectionError(ErrorCode.protocol, 'a window update is empty')
    if (this.#sendQueue.window > MAX_31_BITS) {
      throw new ConnectionError(ErrorCode.flowControl, 'a window is over the limit')
    }
    this.#sendQueue.resume()
  }

  #read(chunk: Buffer): void {
    this.writer.flushIfOverdue()
    if (this.#turnEndMs === Infinity) {
      this.#turnEndMs = performance.now() + READ_TURN_MS
      setImmediate(() => {
        this.#turnEndMs = Infinity
        this.#regulateReading()
      })
    }
    try {
      if (!this.#isOver) this.#reader.read(chunk)
    } catch (error) {
      const code = error instanceof ConnectionError ? error.code : ErrorCode.internal
      this.end(END_REASONS[code] ?? 'protocol', messageOf(error), code)
    }
    spend(handOver(chunk))
    this.#starter.start()
    this.#count()
    this.#watch()
    this.#regulateReading()
  }

  /** Brings the budget up to date, and the streams' windows in line with it. */
  #count(): void {
    if (this.#isOver) return
    const { work, isTight } = this.options
    work.setArrived(this.writer.heldBytes(performance.now()) + this.#reader.heldBytes)
    const change = this.#isOver ? 0 : this.inflow.setTight(isTight())
    if (change === 0) return
    for (const stream of this.#streams.values()) stream.changeWindow(change)
  }

  /** For a stream that must give way before anybody serves it. */
  #refuse(stream: Stream): void {
    if (stream.isClosed) return
    this.writer.frame(FrameType.reset, 0, stream.id, uint32s(ErrorCode.refusedStream))
    this.#remove(stream)
  }

  #regulateReading(): void {
    if (this.writer.isBackedUp || performance.now() > this.#turnEndMs) this.socket.pause()
    else if (this.socket.isPaused()) this.socket.resume()
  }

  /** Undefined for a stream that is closed. Frames may have been on their way by then. */
  #streamOf(id: number): Stream | undefined {
    if (id > this.#lastId || id % 2 === 0) {
      throw new ConnectionError(ErrorCode.protocol, 'a frame names a stream that was never opened')
    }
    return this.#streams.get(id)
  }

  #widen(stream: Stream, bytes: number): void {
    stream.sendWindow += bytes
    if (stream.sendWindow > MAX_31_BITS) this.#reset(stream.id, ErrorCode.flowControl)
    else this.#sendQueue.add(stream)
  }

  #reset(id: number, code: number): void {
    this.writer.frame(FrameType.reset, 0, id, uint32s(code))
    const stream = this.#streams.get(id)
    if (stream) this.#remove(stream)
    this.#countReset()
  }

  #countReset(): void {
    if (this.#resets.take()) return
    throw new ConnectionError(ErrorCode.enhanceYourCalm, 'too many calls were reset')
  }

  #remove(stream: Stream): void {
    this.#streams.delete(stream.id)
    this.#sendQueue.remove(stream)
    stream.close()
    this.#endIfDrained()
  }

  #endIfDrained(): void {
    if (this.#finalId === undefined || this.isBusy) return
    this.#isDrained = true
    this.end('shutdown', 'the server is stopping')
  }

  #closeStreams(): void {
    if (this.#isOver) return
    this.#isOver = true
    for (const stream of this.#streams.values()) this.#remove(stream)
    // Closing a socket with unread data resets it, and the reset can overtake our last frames.
    // After a drain those may be megabytes of an answer, on their way over a slow link.
    const waitMs = this.#isDrained ? this.options.stallMs : LINGER_MS
    const timer = setTimeout(() => this.socket.destroy(), waitMs).unref()
    this.socket.once('close', () => clearTimeout(timer))
  }

  /** One timer serves all streams, and runs only while there is something to wait for. */
  #watch(): void {
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined
      const { stallMs } = this.options
      const nowMs = performance.now()
      if (!this.#reader.isEstablished && nowMs - this.#openedMs > stallMs) {
        this.end('stall', 'it did not begin HTTP/2 (server.stall_timeout)')
      } else if (nowMs - (this.writer.writingSinceMs ?? nowMs) > stallMs) {
        this.end('stall', 'it has stopped reading (server.stall_timeout)')
      }
      for (const stream of this.#streams.values()) stream.onTick?.(nowMs)
      this.#count()
      if (this.#isOver) return
      for (const id of this.#answered.takeDue(nowMs)) {
        this.writer.frame(FrameType.reset, 0, id, uint32s(ErrorCode.none))
      }
      if (this.isBusy || this.#answered.size > 0 || !this.#reader.isEstablished) this.#watch()
    }, TICK_MS).unref()
  }
}
