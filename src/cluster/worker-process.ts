import { type ChildProcess, spawn } from 'node:child_process'
import type { Socket } from 'node:net'
import { PassThrough } from 'node:stream'
import { fileURLToPath } from 'node:url'
import { Channel } from '../concurrency/calls/channel.js'
import { Pipe } from '../concurrency/calls/pipe.js'
import { messageOf } from '../errors.js'
import type { ChannelToWorker } from './services.js'
import {
  CHANNEL_FD,
  type Handover,
  type PortName,
  SIGTERM_EXIT_CODE,
  type WorkerCalls,
} from './worker-calls.js'

const PING_MS = 1000
/**
 * Every change waits for every worker, so one that hangs must go. Counted in pings and not by the
 * clock, so that a machine that wakes from sleep ends none.
 */
const MAX_MISSED_PINGS = { running: 10, loading: 60 }
/** Each holds one of the descriptors that `ConnectionBudget` leaves aside. */
const MAX_UNTAKEN = 32
/** Those of Node's that shape connections and limits. Others, such as `--inspect`, are for one process. */
const SHARED_FLAG =
  /^--(?:use-\w+-ca|tls-m\w+-v[\d.]+|(?:enable|force)-fips|openssl-(?:legacy-provider|shared-config)|(?:tls-cipher-list|openssl-config|dns-result-order|max-old-space-size|max-http-header-size)=.*)$/

export type Connection = { port: PortName; socket: Socket }

interface End {
  cause: string
  /** By a signal that may have been meant for the whole server. */
  wasSignalled: boolean
  /** Connections of which it has not read a byte, so that another can serve them. */
  untaken: Connection[]
}

/** One life of a further worker, as the primary sees it. */
export class WorkerProcess {
  readonly channel: ChannelToWorker
  readonly calls: WorkerCalls
  readonly ended: Promise<End>
  /** Undefined if it could not be started at all. */
  readonly #child: ChildProcess | undefined
  readonly #untaken = new Map<number, Connection>()
  #nextId = 0
  #missedPings = 0
  #maxMissedPings = MAX_MISSED_PINGS.loading
  #cause: string | undefined

  constructor(private readonly program: URL) {
    const child = this.#spawn()
    this.#child = child
    this.channel = new Channel(
      new Pipe((child?.stdio?.[CHANNEL_FD] as Socket) ?? new PassThrough()),
    )
    this.calls = this.channel.remote('worker')
    child?.on('error', (error) => this.end(error.message))
    child?.on('message', ({ id }: Handover) => {
      this.#untaken.get(id)?.socket.destroy()
      this.#untaken.delete(id)
    })
    // Without its channel it hears of no change, and must not go on serving.
    void this.channel.ended.then(() => child?.kill('SIGKILL'))
    // The first goes ahead of all other calls, so that no worker serves with a loading one's allowance.
    this.#ping()
    const timer = setInterval(() => this.#ping(), PING_MS).unref()
    this.ended = new Promise((resolve) => {
      const onEnd = (code: number | null, signal: string | null): void => {
        clearInterval(timer)
        this.channel.close()
        resolve({
          cause: this.#cause ?? (signal ? `it got ${signal}` : `it exited with ${code}`),
          wasSignalled: code === SIGTERM_EXIT_CODE || /^SIG(TERM|INT|HUP)$/.test(signal ?? ''),
          untaken: [...this.#untaken.values()],
        })
        this.#untaken.clear()
      }
      if (child) child.on('close', onEnd)
      else onEnd(null, null)
    })
  }

  get pid(): number | undefined {
    return this.#child?.pid
  }

  get takesConnections(): boolean {
    return this.channel.isOpen && this.#missedPings < 2 && this.#untaken.size < MAX_UNTAKEN
  }

  get hasUntaken(): boolean {
    return this.#untaken.size > 0
  }

  give(connection: Connection): void {
    const handover: Handover = { id: this.#nextId++, port: connection.port }
    this.#untaken.set(handover.id, connection)
    // A failure means that it has ended, and `ended` then has the connection.
    this.#child?.send(handover, connection.socket, { keepOpen: true }, () => {})
  }

  end(cause: string): void {
    this.#cause ??= cause
    // A process that is stuck in the kernel may not die for long, but it runs no more code.
    this.#child?.kill('SIGKILL')
    this.channel.close()
  }

  /** Node throws for some causes, such as a lack of memory, and sends an event for others. */
  #spawn(): ChildProcess | undefined {
    const main = fileURLToPath(this.program)
    try {
      const flags = process.execArgv.filter((flag) => SHARED_FLAG.test(flag.replaceAll('_', '-')))
      return spawn(process.execPath, [...flags, main], {
        stdio: ['ignore', 'ignore', 'inherit', 'pipe', 'ipc'],
        // glibc would give each thread an arena, and each would keep what it has once needed.
        env: { MALLOC_ARENA_MAX: '1', ...process.env },
      })
    } catch (error) {
      this.#cause = messageOf(error)
      return undefined
    }
  }

  #ping(): void {
    if (++this.#missedPings > this.#maxMissedPings) {
      this.end(`it did not answer for ${(this.#maxMissedPings * PING_MS) / 1000} s`)
    }
    const answered = (): void => {
      this.#missedPings = 0
      this.#maxMissedPings = MAX_MISSED_PINGS.running
    }
    this.calls.ping().then(answered, () => {})
  }
}
