/** With more open transfers than this, their buffers outweigh all else in memory. */
const CROWD_TRANSFERS = 384
/** So that bursts do not empty the hot cache over and over. */
const CALM_MS = 30_000
/** Memory is looked at between two turns of the loop, when the claims of quick reads have ended. */
const LOOK_MS = 100

/** Knows when so much is open that memory matters more than speed. */
export class Crowding {
  isCrowded = false
  #lastCrowdMs = 0
  readonly #timer: NodeJS.Timeout

  constructor(
    memory: { readonly isTight: boolean },
    private readonly onChange: (isCrowded: boolean) => void,
  ) {
    this.#timer = setInterval(() => this.#update(memory.isTight), LOOK_MS).unref()
  }

  note(openTransfers: number): void {
    if (openTransfers > CROWD_TRANSFERS) this.#update(true)
  }

  close(): void {
    clearInterval(this.#timer)
  }

  #update(isCrowdedNow: boolean): void {
    if (!isCrowdedNow && !this.isCrowded) return
    if (isCrowdedNow) this.#lastCrowdMs = performance.now()
    const isCrowded = performance.now() - this.#lastCrowdMs < CALM_MS
    if (isCrowded !== this.isCrowded) this.onChange(isCrowded)
    this.isCrowded = isCrowded
  }
}
