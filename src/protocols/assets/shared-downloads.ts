import { once } from 'node:events'
import { Allowance } from '../../concurrency/sharing/allowance.js'
import type { Work } from '../../concurrency/sharing/work.js'
import { CallError } from '../../routing/grpc/status.js'

/** After a call that set no timeout has ended: long enough for its retry to take over. */
const RETRY_MS = 2000
const MAX_MS = 3_600_000

export interface Asker {
  work: Work
  signal: AbortSignal
  timeoutMs: number | undefined
}

/** It may outlast its call, so it has work of its own. */
type Download<Result> = (work: Work, signal: AbortSignal) => Promise<Result>

interface Flight<Result> {
  result: Promise<Result>
  ending: AbortController
  /** For each call that keeps it going. */
  timers: Set<NodeJS.Timeout>
}

/** Runs one download for all calls that ask for the same, for as long as any of them wants it. */
export class SharedDownloads<Result> {
  readonly #flights = new Map<string, Flight<Result>>()

  readonly #places: Allowance

  constructor(closing: AbortSignal, maxAtOnce: number, onGiveWay: (work: Work) => void) {
    const refusal = `the limit of ${maxAtOnce} downloads at once is reached`
    this.#places = new Allowance({ limit: maxAtOnce, refusal, onGiveWay })
    closing.addEventListener('abort', () => {
      for (const { ending } of this.#flights.values()) ending.abort()
    })
  }

  /** With a `timeoutMs` it goes on for that long, whether or not the call does. */
  async run(
    key: string,
    { work, signal, timeoutMs }: Asker,
    download: Download<Result>,
  ): Promise<Result> {
    signal.throwIfAborted()
    const flight = this.#flights.get(key) ?? this.#start(key, work.beside(), download)
    const leaving = new AbortController()
    const leave = (timer: NodeJS.Timeout): void => {
      clearTimeout(timer)
      leaving.abort()
      if (!flight.timers.delete(timer) || flight.timers.size > 0) return
      this.#flights.delete(key)
      flight.ending.abort()
    }
    const timer: NodeJS.Timeout = setTimeout(
      () => leave(timer),
      Math.min(timeoutMs ?? MAX_MS, MAX_MS),
    )
    flight.timers.add(timer)
    const onCallEnd = (): void => {
      leaving.abort()
      if (timeoutMs === undefined) setTimeout(leave, RETRY_MS, timer).unref()
    }
    signal.addEventListener('abort', onCallEnd)
    const tooLate = async (): Promise<never> => {
      await once(leaving.signal, 'abort')
      throw new CallError('DEADLINE_EXCEEDED', 'the download did not end within its timeout')
    }
    return Promise.race([flight.result, tooLate()]).finally(() =>
      signal.removeEventListener('abort', onCallEnd),
    )
  }

  #start(key: string, work: Work, download: Download<Result>): Flight<Result> {
    const [ending, timers] = [new AbortController(), new Set<NodeJS.Timeout>()]
    work.onGiveWay = () => ending.abort()
    ending.signal.addEventListener('abort', () => work.interrupt())
    const run = async (): Promise<Result> => {
      await this.#places.take(work, 1)
      return download(work, ending.signal).catch((error) => {
        throw work.gaveWayAtMs === undefined ? error : work.interruption
      })
    }
    const result = run().finally(() => {
      work.release()
      if (this.#flights.get(key) === flight) this.#flights.delete(key)
      for (const timer of timers) clearTimeout(timer)
      timers.clear()
    })
    const flight = { result, ending, timers }
    this.#flights.set(key, flight)
    return flight
  }
}
