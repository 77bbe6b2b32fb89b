import type { ResumableUploads } from '../../cache/resumable-uploads.js'
import type { Transfers } from '../../cache/transfers.js'
import type { Load, Peers } from './cache-calls.js'

const SHARE_MS = 250

/** Tells the workers of each other's transfers, so that a paused upload gives way to any of them. */
export class LoadReports {
  readonly #timer = setInterval(() => this.#share(false), SHARE_MS).unref()

  constructor(
    private readonly peers: Peers,
    private readonly transfers: Transfers,
    private readonly uploads: ResumableUploads,
  ) {
    uploads.onPause = () => void this.#share(true)
    transfers.onUpload = () => {
      uploads.giveWay()
      if (transfers.elsewhere.pausedUploads === 0) return undefined
      return Object.values(transfers.excess()).some((over) => over > 0)
        ? this.#share(true)
        : undefined
    }
  }

  hear(ofOthers: Load): void {
    this.transfers.elsewhere = ofOthers
    this.transfers.slots.allowance.ledger.setElsewhere(ofOthers.byCredential)
    this.uploads.giveWay()
  }

  close(): void {
    clearInterval(this.#timer)
  }

  async #share(isUrgent: boolean): Promise<void> {
    const { openCount: transfers, expectedBytes } = this.transfers
    const byCredential = this.transfers.slots.allowance.ledger.byCredential()
    const own = { transfers, expectedBytes, byCredential, pausedUploads: this.uploads.pausedCount }
    // It fails only once the primary has ended.
    await this.peers.shareLoad(own, isUrgent).then(
      (load) => this.hear(load),
      () => {},
    )
  }
}
