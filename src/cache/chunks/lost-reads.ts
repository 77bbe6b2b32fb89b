import { z } from 'zod'
import { coalesced } from '../../concurrency/coalesced.js'
import { blake3Of } from '../../content/blake3.js'
import { orUndefined, undefinedIfCacheError } from '../../errors.js'
import { changeDocument } from '../../store/document-change.js'
import type { StoredDocument } from '../../store/documents.js'

/** The read that follows a loss comes at once. This allows for retries, and for replicas' clocks. */
const KEPT_MS = 5 * 60_000
/** They fit the document. */
const MAX_MARKS = 1000
const ID_CHARS = 10

const lostReadsFile = z.object({ version: z.literal(1), untilMs: z.record(z.string(), z.number()) })

/** Who reads, from the widest to the narrowest. */
export type Reader = [credential: string, build: string, action: string]

export type LostReadCalls = Pick<LostReads, 'note' | 'has'>

/**
 * The readers who were told lately that a blob, which may have been a chunk, is missing. All
 * replicas share it. A mark is a hash of each part of a reader, and a shorter mark stands for all
 * the readers that start with it.
 */
export class LostReads {
  readonly #untilMs = new Map<string, number>()
  #isLoaded = false
  readonly #load = coalesced(() => this.#read())
  readonly #save = coalesced(() =>
    changeDocument(this.document, 'the list of lost reads', async () => {
      const from = await this.#read()
      const file = { version: 1, untilMs: Object.fromEntries(this.#untilMs) }
      return { bytes: Buffer.from(JSON.stringify(file)), from, onWritten() {} }
    }),
  )

  constructor(private readonly document: StoredDocument) {}

  /** Resolves once `has` would say so on every replica. */
  async note(reader: Reader): Promise<void> {
    this.#mark(markOf(reader), Date.now() + KEPT_MS)
    // Without other replicas the document only serves a restart, and a full disk must not fail a miss.
    await (this.document.isShared ? this.#save() : this.#save().catch(undefinedIfCacheError))
  }

  async has(reader: Reader): Promise<boolean> {
    if (this.document.isShared || !this.#isLoaded) await this.#load()
    const mark = markOf(reader)
    const isMarked = (_: string, at: number): boolean =>
      (this.#untilMs.get(mark.slice(0, (at + 1) * ID_CHARS)) ?? 0) > Date.now()
    return reader.some(isMarked)
  }

  /** Takes in the document's marks, and resolves to its revision. */
  async #read(): Promise<string | undefined> {
    const { bytes, revision } = (await this.document.read()) ?? {}
    const file = orUndefined(() => lostReadsFile.parse(JSON.parse(String(bytes))))
    for (const [mark, untilMs] of Object.entries(file?.untilMs ?? {})) this.#mark(mark, untilMs)
    for (const [mark, untilMs] of this.#untilMs)
      if (untilMs <= Date.now()) this.#untilMs.delete(mark)
    this.#makeRoom()
    this.#isLoaded = true
    return revision
  }

  #mark(mark: string, untilMs: number): void {
    this.#untilMs.set(mark, Math.max(untilMs, this.#untilMs.get(mark) ?? 0))
  }

  /** No mark may be dropped, so the credential that has the most gets fewer and wider ones. */
  #makeRoom(): void {
    while (this.#untilMs.size > MAX_MARKS) {
      const ofCredential = largestGroup([...this.#untilMs.keys()], ID_CHARS)
      const ofBuild = largestGroup(ofCredential, 2 * ID_CHARS)
      const [marks, chars] = ofBuild.length > 1 ? [ofBuild, 2 * ID_CHARS] : [ofCredential, ID_CHARS]
      if (marks.length === 1) return
      for (const mark of marks) {
        const untilMs = this.#untilMs.get(mark) ?? 0
        this.#untilMs.delete(mark)
        this.#mark(mark.slice(0, chars), untilMs)
      }
    }
  }
}

function markOf(reader: Reader): string {
  return reader.map((part) => blake3Of(part).slice(0, ID_CHARS)).join('')
}

/** The most marks that have the same first `chars`. */
function largestGroup(marks: readonly string[], chars: number): string[] {
  const groups = new Map<string, string[]>()
  for (const mark of marks) {
    const group = groups.get(mark.slice(0, chars))
    if (group) group.push(mark)
    else groups.set(mark.slice(0, chars), [mark])
  }
  return [...groups.values()].reduce((most, group) => (group.length > most.length ? group : most))
}
