import fs from 'node:fs'
import path from 'node:path'
import { orUndefined } from '../../../errors.js'
import { writeAtomically } from '../../../system/atomic-file.js'
import type { Layout } from '../format/layout.js'

/** A copy of each document in a store's folder. Unlike entries, no client would send them again. */
export class KeptDocuments {
  readonly #contents = new Map<string, Buffer>()

  constructor(private readonly layout: Layout) {
    for (const file of layout.documentFiles) {
      const bytes = orUndefined(() => fs.readFileSync(file))
      if (bytes) this.keep(file, bytes)
    }
  }

  keep(file: string, bytes: Buffer): void {
    this.#contents.set(file, bytes)
  }

  /** Writes those that are gone. A volume that has no room for one must still serve its entries. */
  restore(): void {
    for (const [file, bytes] of this.#contents) {
      if (fs.existsSync(file)) continue
      const draft = `${this.layout.incomingDir}/${path.basename(file)}.kept`
      orUndefined(() => writeAtomically(file, bytes, { draft, isDurable: true }))
    }
  }
}
