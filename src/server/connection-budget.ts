import type { Socket } from 'node:net'
import type { MemoryBudget } from '../cache/memory-budget.js'
import { Allowance } from '../concurrency/sharing/allowance.js'
import type { Work } from '../concurrency/sharing/work.js'
import { CacheError } from '../errors.js'
import { STORE_SHARE } from '../system/descriptor-limit.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import { peerOf } from './connection-limits.js'

/** What a listener says of one of its connections. */
export interface Use {
  isBusy(): boolean
  /** When it was last active, by `performance.now()`. */
  lastMs: number
  /** While it is busy: since when it has waited for its client. */
  stalledSinceMs?(): number | undefined
  /** Ends it, for one that has more to say than a closed socket does. */
  end?(cause: string): void
}

/** For Node itself, the index and the first transfers. */
const RESERVED_DESCRIPTORS = 64
/** From this share of the room on, connections that have been idle for a while are closed. */
const CROWDED_SHARE = 0.75
/** Closing one that is merely between two requests could fail its client's next one. */
const SETTLED_MS = 1000
/** Finding the idle ones looks at all, so each look frees a share more than is needed. */
const BATCH_SHARE = 0.05
/** The newest connections are spared, since their first request may not have been read yet. */
const NEWCOMERS = 16
const RETRY_MS = 50
const WARNING_GAP_MS = 60_000
/** The memory of a connection that does nothing, and what TLS adds to that. */
const [CONNECTION_BYTES, TLS_BYTES] = [16 * 1024, 48 * 1024]

/**
 * Keeps the connections of all listeners within the process's descriptors. Beyond those, files
 * could not be opened, and Node would reset new connections without a word.
 *
 * The last few are for newcomers. Each may stay once its credential is known, if another gives way.
 */
export class ConnectionBudget {
  readonly #room: number
  readonly #descriptors: Allowance
  /** By the socket that was accepted. */
  readonly #works = new Map<Socket, Work>()
  /** Those that have yet to finish a TLS handshake, by their peer. */
  readonly #handshakes = new Map<string, Socket>()
  /** With the time at which each came, oldest first. */
  readonly #newcomers = new Map<Work, number>()
  /** By the socket that requests arrive on, which under TLS is not the one that was accepted. */
  readonly #uses = new Map<Socket, Use>()
  readonly #shed
  readonly #timer = setInterval(() => this.#relieve(), SETTLED_MS).unref()
  readonly #warnedAtMs = { idle: -Infinity, refused: -Infinity }
  /** Those that were closed make room at once, and their events come later. */
  #justClosed = 0
  #foundNoneAtMs = -Infinity

  constructor(
    private readonly limit: number,
    private readonly memory: MemoryBudget,
    private readonly telemetry: Pick<Telemetry, 'metrics' | 'log'>,
    onGiveWay: (work: Work) => void,
  ) {
    this.#room = Math.max(8, Math.floor(limit * (1 - STORE_SHARE)) - RESERVED_DESCRIPTORS)
    this.#descriptors = new Allowance({
      limit: Math.floor(this.#room * (1 - BATCH_SHARE)),
      refusal: 'the server is short of file descriptors',
      onGiveWay,
    })
    const { metrics } = telemetry
    metrics.gauge('open_connections', 'Connections of all listeners', () => this.#works.size)
    this.#shed = metrics.counter(
      'connections_shed_total',
      'Idle connections closed, and connections or large transfers refused, for lack of file descriptors',
      'reason',
    )
    for (const reason of ['idle', 'refused']) this.#shed.inc({ reason }, 0)
  }

  /** A transfer has a connection, and a file or a connection to a bucket. */
  warnIfFew(maxTransfers: number): void {
    const wanted = Math.ceil((2 * maxTransfers + RESERVED_DESCRIPTORS) / (1 - STORE_SHARE))
    if (this.limit >= wanted) return
    this.telemetry.log.warn(
      `the limit of ${this.limit} open file descriptors leaves room for ${this.#room} connections. ` +
        `Raise it to ${wanted} or more (ulimit -n, LimitNOFILE), or lower server.max_transfers`,
    )
  }

  /** Counts a socket that was just accepted. If no room can be made for it, it is closed. */
  admit(socket: Socket, hasTls: boolean): boolean {
    if (socket.destroyed) return false
    if (!this.#makeRoom(this.#room) && !this.#closeNewcomer()) {
      socket.destroy()
      this.#count('refused', 1, 'refusing new connections, since all are busy')
      return false
    }
    const work = this.memory.open()
    const peer = hasTls ? peerOf(socket) : undefined
    this.#works.set(socket, work)
    if (peer) this.#handshakes.set(peer, socket)
    if (this.#open >= this.#descriptors.limit) this.#newcomers.set(work, performance.now())
    this.#descriptors.add(work, 1)
    socket.on('close', () => {
      this.#works.delete(socket)
      this.#newcomers.delete(work)
      if (peer) this.#handshakes.delete(peer)
      work.release()
    })
    // Until its listener says more, as it does not during a TLS handshake.
    const lastMs = performance.now()
    this.#watch(socket, work, { isBusy: () => socket.bytesRead > 0, lastMs })
    work.add(CONNECTION_BYTES + (hasTls ? TLS_BYTES : 0))
    this.memory.enforce()
    return !socket.destroyed
  }

  /** For the socket that requests arrive on. The listener keeps `use` up to date. */
  track(socket: Socket, use: Use): Work {
    const accepted = this.#works.has(socket) ? socket : this.#handshakes.get(peerOf(socket) ?? '')
    let work = accepted && this.#works.get(accepted)
    if (!work) {
      // It has closed already, or it has TLS on a Unix socket, where nothing names the peer.
      const own = this.memory.open()
      if (socket.destroyed) own.release()
      else socket.on('close', () => own.release())
      work = own
    }
    if (!socket.destroyed) this.#watch(socket, work, use)
    return work
  }

  /** Call it for each request whose credential is known. It rejects if a newcomer cannot stay. */
  confirm(connection: Work, credential: string): Promise<void> | undefined {
    connection.identify(credential)
    if (this.#newcomers.size === 0 || !this.#newcomers.has(connection)) return undefined
    const stay = (): void => void this.#newcomers.delete(connection)
    const waiting = this.#take(connection, 0, 'refusing the requests of new connections')
    return waiting ? waiting.then(stay) : void stay()
  }

  /** For the file of a large transfer. */
  take(work: Work): Promise<void> | undefined {
    return this.#take(work, 1, 'refusing large transfers')
  }

  giveBack(work: Work): void {
    this.#descriptors.giveBack(work, 1)
  }

  host<Result>(credential: string, bytes: number, transfer: (work: Work) => Promise<Result>) {
    return this.memory.run(credential, async (work) => {
      await work.take(bytes)
      await this.take(work)
      return transfer(work)
    })
  }

  close(): void {
    clearInterval(this.#timer)
  }

  get #open(): number {
    return this.#descriptors.used - this.#justClosed
  }

  #take(work: Work, count: number, refusing: string): Promise<void> | undefined {
    if (this.#makeRoom(this.#descriptors.limit + 1 - count)) {
      return void this.#descriptors.add(work, count)
    }
    return this.#descriptors.take(work, count)?.catch((error) => {
      if (!work.interruption) this.#count('refused', 1, refusing)
      throw error
    })
  }

  #watch(socket: Socket, work: Work, use: Use): void {
    if (!this.#uses.has(socket)) socket.on('close', () => this.#uses.delete(socket))
    this.#uses.set(socket, use)
    // Later than its requests, which can be told why they end.
    work.stalledSince = () => {
      const sinceMs = use.isBusy() ? use.stalledSinceMs?.() : use.lastMs
      return sinceMs && sinceMs + SETTLED_MS
    }
    work.onGiveWay = ({ message }) => (use.end ? use.end(message) : void socket.destroy())
  }

  /** Closes the oldest that has had time to earn its place. */
  #closeNewcomer(): boolean {
    const [[work, sinceMs] = []] = this.#newcomers
    if (!work || performance.now() - (sinceMs ?? 0) < 2 * SETTLED_MS) return false
    this.#newcomers.delete(work)
    work.giveWay(new CacheError('unavailable', 'the server is short of file descriptors'))
    this.#count('refused', 1, 'closing new connections, since all are busy')
    return true
  }

  /** Returns whether fewer than `most` are open now. */
  #makeRoom(most: number): boolean {
    if (this.#open < most) return true
    const nowMs = performance.now()
    const wanted = this.#open - most + this.#room * BATCH_SHARE
    if (nowMs - this.#foundNoneAtMs > RETRY_MS && this.#closeIdle(wanted, nowMs) === 0) {
      this.#foundNoneAtMs = nowMs
    }
    return this.#open < most
  }

  #relieve(): void {
    const excess = this.#open - this.#room * CROWDED_SHARE
    if (excess > 0) this.#closeIdle(excess, performance.now() - SETTLED_MS)
  }

  /** Longest idle first. Returns how many there were. */
  #closeIdle(wanted: number, idleSinceMs: number): number {
    const settledMs = performance.now() - SETTLED_MS
    const idle = [...this.#uses]
      .filter(([socket, use]) => use.lastMs <= idleSinceMs && !use.isBusy() && !socket.destroyed)
      .sort(([, a], [, b]) => a.lastMs - b.lastMs)
      .filter(([, { lastMs }], at, { length }) => at < length - NEWCOMERS || lastMs < settledMs)
      .slice(0, Math.ceil(wanted))
    for (const [socket] of idle) {
      this.#justClosed++
      socket.once('close', () => this.#justClosed--).destroy()
    }
    if (idle.length > 0) this.#count('idle', idle.length, 'closing idle connections')
    return idle.length
  }

  #count(reason: 'idle' | 'refused', connections: number, action: string): void {
    this.#shed.inc({ reason }, connections)
    if (performance.now() - this.#warnedAtMs[reason] < WARNING_GAP_MS) return
    this.#warnedAtMs[reason] = performance.now()
    const facts = { limit: this.limit, connections: this.#works.size }
    this.telemetry.log.warn(facts, `file descriptors are running out: ${action}`)
  }
}
