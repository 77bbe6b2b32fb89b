import type { UploadInFlight } from './upload-in-flight.js'

/** How the uploads in one space divide among credentials, and so which of them gives way. */
export class UploadShares {
  /** Of uploads that have given way, and are yet to release it. */
  readonly leavingBytes: number = 0
  readonly #bytesByWriter = new Map<string, number>()
  readonly #arriving: UploadInFlight[] = []

  constructor(bytesByUpload: ReadonlyMap<UploadInFlight, number>) {
    for (const [upload, bytes] of bytesByUpload) {
      if (upload.failure) this.leavingBytes += bytes
      if (upload.failure || upload.hasArrived) continue
      this.#bytesByWriter.set(upload.writer, this.bytesOf(upload.writer) + bytes)
      if (bytes > 0) this.#arriving.push(upload)
    }
  }

  bytesOf(writer: string | undefined): number {
    return writer === undefined ? 0 : (this.#bytesByWriter.get(writer) ?? 0)
  }

  /** The longest idle upload of the credential that holds most, if that is more than `writer` does. */
  nextToGiveWayTo(writer: string): UploadInFlight | undefined {
    const nowMs = performance.now()
    const ownBytes = this.bytesOf(writer)
    let next: UploadInFlight | undefined
    for (const upload of this.#arriving) {
      const bytes = this.bytesOf(upload.writer)
      if (bytes <= ownBytes) continue
      const lead = next
        ? bytes - this.bytesOf(next.writer) || upload.idleMs(nowMs) - next.idleMs(nowMs)
        : 1
      if (lead > 0) next = upload
    }
    return next
  }
}
