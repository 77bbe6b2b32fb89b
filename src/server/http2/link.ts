const MIB = 1024 * 1024
/** Below this round trip, the windows that streams start with are wide enough. */
const LONG_MS = 5
/**
 * Windows are this many times what is read in a round trip. While a window is the bottleneck, it
 * therefore grows by this factor in each round trip.
 */
const GAIN = 4
/** The estimate outlasts a pause, so that the next upload need not start slowly. */
const HALF_LIFE_MS = 1000
const MAX_STREAM_BYTES = 8 * MIB
const MAX_CONNECTION_BYTES = 24 * MIB
/** The time between two pings doubles from the first of these to the second. */
const [FIRST_PING_GAP_MS, LAST_PING_GAP_MS] = [25, 10_000]

/**
 * Estimates how wide a connection's windows must be for its round trip not to slow its uploads. It
 * counts what readers take and not what arrives, so a slow reader earns no window.
 */
export class Link {
  /** The shortest so far, since a longer one includes queues, which a wider window only fills. */
  #roundTripMs: number | undefined
  /** The first question is our SETTINGS frame, which has no upload's data ahead of its answer. */
  #askedAtMs: number | undefined = performance.now()
  #pingAtMs = 0
  #pingGapMs = FIRST_PING_GAP_MS
  /** The round trip that is being counted. */
  #round = { startMs: -Infinity, bytes: 0 }
  /** The most that was taken in one round trip lately. */
  #peak = { atMs: 0, bytes: 0 }

  /** The answer to `ping` must lead to `noteAnswer`. */
  constructor(private readonly ping: () => void) {}

  get isLong(): boolean {
    return (this.#roundTripMs ?? 0) >= LONG_MS
  }

  /** The client has acknowledged our first settings, or a ping. */
  noteAnswer(): void {
    if (this.#askedAtMs === undefined) return
    const roundTripMs = performance.now() - this.#askedAtMs
    this.#roundTripMs = Math.min(this.#roundTripMs ?? Infinity, roundTripMs)
    this.#askedAtMs = undefined
  }

  /** A reader has taken so many bytes of a request. */
  noteTaken(bytes: number): void {
    if (!this.isLong) return
    const nowMs = performance.now()
    if (nowMs - this.#round.startMs >= (this.#roundTripMs ?? 0)) {
      this.#round = { startMs: nowMs, bytes: 0 }
    }
    this.#round.bytes += bytes
    if (this.#round.bytes > this.#peakBytes(nowMs)) {
      this.#peak = { atMs: nowMs, bytes: this.#round.bytes }
    }
    // A client that is near may only have been busy when it was last asked.
    if (this.#askedAtMs !== undefined || nowMs < this.#pingAtMs) return
    this.#askedAtMs = nowMs
    this.#pingAtMs = nowMs + this.#pingGapMs
    this.#pingGapMs = Math.min(2 * this.#pingGapMs, LAST_PING_GAP_MS)
    this.ping()
  }

  /** The window that each of so many uploads could use. On a short link it is 0. */
  windowFor(uploads: number): number {
    if (!this.isLong || uploads === 0) return 0
    const bytes = Math.min(GAIN * this.#peakBytes(performance.now()), MAX_CONNECTION_BYTES)
    return Math.min(Math.floor(bytes / uploads), MAX_STREAM_BYTES)
  }

  /** It fades only after its own round trip and the next, since data comes in bursts. */
  #peakBytes(nowMs: number): number {
    const fadingMs = nowMs - this.#peak.atMs - 2 * (this.#roundTripMs ?? 0)
    return this.#peak.bytes * 0.5 ** (Math.max(0, fadingMs) / HALF_LIFE_MS)
  }
}
