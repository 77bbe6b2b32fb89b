import { setTimeout as sleep } from 'node:timers/promises'
import { messageOf, SetupError } from '../errors.js'
import { backoffMs } from '../net/retry.js'
import type { Telemetry } from '../telemetry/telemetry.js'
import type { Access, PortName, WorkerCalls } from './worker-calls.js'
import { type Connection, WorkerProcess } from './worker-process.js'

/** The wait grows with each worker that dies young, so that a lasting fault costs little. */
const RESTART_MS = { first: 100, most: 30_000 }
const YOUNG_MS = 10_000
/** For a worker to cut its transfers and say what it has counted. */
const CUT_GRACE_MS = 1000

export interface PoolParts extends Telemetry {
  /** Gives a worker what it calls in the primary, and resolves once it can serve. */
  start(worker: WorkerProcess): Promise<void>
  /** Has the primary serve a connection itself. */
  serveHere(connection: Connection): void
}

/** The further workers. It deals the connections among them and the primary, and replaces the dead. */
export class WorkerPool {
  readonly #all = new Set<WorkerProcess>()
  #ready: WorkerProcess[] = []
  /** By port, so that probes of one do not skew the other's connections. */
  readonly #turns: Record<PortName, number> = { http: 0, grpc: 0, xcode: 0 }
  readonly #draining = new AbortController()
  /** From then on the primary's listeners may have closed. */
  #isHangingUp = false
  #youngDeaths = 0
  #parts: PoolParts | undefined

  /** They load their code while the store opens. */
  constructor(
    further: number,
    private readonly program: URL,
  ) {
    for (let count = 0; count < further; count++) this.#spawn()
  }

  async start(parts: PoolParts): Promise<void> {
    this.#parts = parts
    const { metrics, log } = parts
    metrics.gauge('workers', 'Workers that serve requests', () => 1 + this.#ready.length)
    const restarts = metrics.counter(
      'serving_worker_restarts_total',
      'Times that a worker that serves requests died and was replaced',
    )
    const keepFilled = async (first: WorkerProcess): Promise<void> => {
      const { signal } = this.#draining
      for (let worker = first; ; ) {
        const bornMs = performance.now()
        const { cause } = await worker.ended
        if (signal.aborted) return
        restarts.inc()
        log.error({ worker: worker.pid, cause }, 'a worker died: replacing it')
        if (performance.now() - bornMs >= YOUNG_MS) this.#youngDeaths = 0
        const waitMs = backoffMs(RESTART_MS.first, this.#youngDeaths++, RESTART_MS.most)
        await sleep(waitMs, 0, { signal }).catch(() => {})
        if (signal.aborted) return
        worker = this.#spawn()
        await this.#enlist(worker, parts)
      }
    }
    const workers = [...this.#all]
    await Promise.all(workers.map((worker) => this.#enlist(worker, parts)))
    for (const worker of workers.filter((one) => !this.#ready.includes(one))) {
      const { cause, wasSignalled } = await worker.ended
      if (!wasSignalled) throw new SetupError(`server.workers: a worker cannot start: ${cause}.`)
    }
    for (const worker of workers) void keepFilled(worker)
  }

  deal(connection: Connection): void {
    const others = this.#draining.signal.aborted ? [] : this.#ready
    const next = () => others[this.#turns[connection.port]++ % (others.length + 1)]
    let worker = next()
    while (worker && !worker.takesConnections) worker = next()
    if (worker) worker.give(connection)
    else this.#parts?.serveHere(connection)
  }

  async reload(access: Access): Promise<void> {
    const failed = (worker: WorkerProcess) => (error: unknown) => worker.end(messageOf(error))
    await Promise.all(Array.from(this.#all, (one) => one.calls.reload(access).catch(failed(one))))
  }

  /** From now on the primary serves all new connections, and no worker is replaced. */
  startDraining(): void {
    this.#draining.abort()
    for (const worker of this.#all) if (!this.#ready.includes(worker)) worker.end('not needed')
    void this.#tellAll((calls) => calls.startDraining())
  }

  async finish(deadline: AbortSignal): Promise<void> {
    const cut = (): void => {
      void this.#tellAll((calls) => calls.cut())
      setTimeout(() => void this.end(), CUT_GRACE_MS).unref()
    }
    if (deadline.aborted) cut()
    else deadline.addEventListener('abort', cut)
    while (!deadline.aborted && this.#ready.some(({ hasUntaken }) => hasUntaken)) await sleep(10)
    await this.#tellAll((calls) => calls.finish())
  }

  hangUp(): Promise<void> {
    this.#isHangingUp = true
    return this.#tellAll((calls) => calls.hangUp())
  }

  closeCaches(): Promise<void> {
    return this.#tellAll((calls) => calls.close())
  }

  /** They have nothing of their own to save. */
  async end(): Promise<void> {
    this.#draining.abort()
    for (const worker of this.#all) worker.end('not needed')
    await Promise.all(Array.from(this.#all, ({ ended }) => ended))
  }

  #spawn(): WorkerProcess {
    const worker = new WorkerProcess(this.program)
    this.#all.add(worker)
    void worker.channel.ended.then(() => {
      this.#ready = this.#ready.filter((other) => other !== worker)
    })
    void worker.ended.then(({ untaken }) => {
      if (this.#parts) this.#all.delete(worker)
      for (const connection of untaken) {
        if (this.#isHangingUp) connection.socket.destroy()
        else this.deal(connection)
      }
    })
    return worker
  }

  async #enlist(worker: WorkerProcess, parts: PoolParts): Promise<void> {
    try {
      await parts.start(worker)
      this.#ready.push(worker)
    } catch (error) {
      // If it has died, its exit says more than the call's failure.
      if (worker.channel.isOpen) worker.end(messageOf(error))
    }
  }

  /** One that dies meanwhile has nothing left to do. */
  async #tellAll(call: (calls: WorkerCalls) => Promise<void>): Promise<void> {
    await Promise.allSettled(this.#ready.map(({ calls }) => call(calls)))
  }
}
