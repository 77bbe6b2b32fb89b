import { randomUUID } from 'node:crypto'
import { LEASE_MS, type SharedState, type Snapshot, type State } from './shared-state.js'

const RENEW_MS = LEASE_MS / 4
/** A holder that cannot renew stops before another may take over. */
const WRITE_TIMEOUT_MS = LEASE_MS / 2

/** The right to scan and evict, held by one replica at a time. Each write proves it still held. */
export class Lease {
  readonly #ending = new AbortController()
  readonly #timer: NodeJS.Timeout
  #writes: Promise<unknown> = Promise.resolve()

  /** Resolves to undefined if another replica was quicker. */
  static async take(shared: SharedState, from: Snapshot): Promise<Lease | undefined> {
    const state = { ...from.state, holder: randomUUID(), deleting: undefined }
    const version = await shared.write(state, from.version, WRITE_TIMEOUT_MS)
    return version === undefined ? undefined : new Lease(shared, state, version)
  }

  private constructor(
    private readonly shared: SharedState,
    public state: State,
    private version: string,
  ) {
    this.#timer = setInterval(() => this.publish({}).catch(() => {}), RENEW_MS)
  }

  /** Aborted once the lease is lost or dropped. */
  get signal(): AbortSignal {
    return this.#ending.signal
  }

  /** Changes the shared state, and throws if the lease is no longer ours. */
  publish(changes: Partial<State>): Promise<void> {
    const written = this.#writes.then(async () => {
      this.signal.throwIfAborted()
      const state = { ...this.state, ...changes }
      const version = await this.shared.write(state, this.version, WRITE_TIMEOUT_MS)
      if (version === undefined) throw new Error('another replica took over')
      this.state = state
      this.version = version
    })
    this.#writes = written.catch(() => this.drop())
    return written
  }

  async release(changes: Partial<State>): Promise<void> {
    clearInterval(this.#timer)
    await this.publish({ ...changes, holder: undefined, deleting: undefined })
    this.drop()
  }

  /** Stops renewing, and leaves the lease to run out. */
  drop(): void {
    clearInterval(this.#timer)
    this.#ending.abort()
  }
}
