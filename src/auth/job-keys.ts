import { generateKeyPairSync } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { z } from 'zod'
import { coalesced } from '../concurrency/coalesced.js'
import { KeyedMutex } from '../concurrency/keyed-mutex.js'
import { orUndefined } from '../errors.js'
import { changeDocument } from '../store/document-change.js'
import type { StoredDocument } from '../store/documents.js'

/** A key's id is the public key itself. Each has the time until which its tokens may be valid. */
const keyList = z.object({ keys: z.record(z.string().regex(/^[\w-]{43}$/), z.number()) })

/** A key is listed for this much longer than needed, so that few exchanges have to write. */
const SPARE_MS = 3_600_000
/** So many fit the document. */
const MAX_KEYS = 1000
/** Tokens with made-up keys must not make us hammer the store. */
const READ_GAP_MS = 250
/** How often the list is checked while it has keys. A look at a bucket costs a request. */
const CHECK_MS = { own: 1000, shared: 10_000 }

type Listing = [id: string, untilMs: number]

export interface SigningKey {
  id: string
  /** In PEM, so that it can go to another worker. */
  privateKey: string
}

export type JobKeyring = Pick<JobKeys, 'signingKey' | 'isListed'>

/**
 * The keys that sign job tokens. Each server makes its own and lists the public half in the store,
 * where other replicas and later starts find it. So reading the store gives nobody a token.
 */
export class JobKeys {
  #own: SigningKey | undefined
  /** All that were ever seen listed, so that running jobs outlast an outage or an emptied store. */
  readonly #known = new Map<string, number>()
  readonly #mutex = new KeyedMutex()
  #neededUntilMs = 0
  #readAtMs = -Infinity
  #timer: NodeJS.Timeout | undefined

  constructor(private readonly document: StoredDocument) {}

  /** Resolves once every replica can check what the key signs, up to `untilMs`. */
  signingKey(untilMs: number): Promise<SigningKey> {
    this.#neededUntilMs = Math.max(this.#neededUntilMs, untilMs)
    return this.#listOwn()
  }

  async isListed(id: string): Promise<boolean> {
    const isListed = (): boolean => (this.#known.get(id) ?? 0) > Date.now()
    if (!isListed()) await this.#readSoon()
    return isListed()
  }

  /** From now on puts back the keys that the store loses, so that their tokens outlast a crash. */
  keepListed(mayWrite: () => boolean): void {
    const { isShared } = this.document
    // The tokens of an earlier start may not be shown to us before their keys are lost.
    if (!isShared) this.#read().catch(() => {})
    const check = async (): Promise<void> => {
      // A store's trouble is reported elsewhere, and the next check tries again.
      if (mayWrite()) await this.#relist().catch(() => {})
      this.#timer?.refresh()
    }
    this.#timer = globalThis.setTimeout(check, CHECK_MS[isShared ? 'shared' : 'own']).unref()
  }

  async close(): Promise<void> {
    clearTimeout(this.#timer)
    this.#timer = undefined
    await this.#relist()
  }

  #relist(): Promise<void> {
    return this.#mutex.run('listing', async () => {
      const needed = latest(this.#known).filter(([, untilMs]) => untilMs > Date.now())
      if (needed.length > 0) await this.#list(needed, 0)
    })
  }

  /** One look at the store does for all the exchanges that came before it began. */
  readonly #listOwn = coalesced(async () => {
    this.#own ??= newKey()
    const { id } = this.#own
    await this.#mutex.run('listing', () => this.#list([[id, this.#neededUntilMs]], SPARE_MS))
    return this.#own
  })

  /** Waits out the gap instead of refusing, so that the first token of a new key is accepted. */
  readonly #readSoon = coalesced(async () => {
    await setTimeout(Math.max(0, this.#readAtMs + READ_GAP_MS - performance.now()))
    this.#readAtMs = performance.now()
    await this.#read()
  })

  /** Writes the list, with all known keys, unless it has the needed ones. */
  #list(needed: Listing[], spareMs: number): Promise<void> {
    return changeDocument(this.document, 'the list of keys', async () => {
      const { listed, revision } = await this.#read()
      if (needed.every(([id, untilMs]) => (listed[id] ?? 0) >= untilMs)) return undefined
      const keys = new Map(
        needed.map(([id, untilMs]) => [id, Math.max(untilMs + spareMs, this.#known.get(id) ?? 0)]),
      )
      for (const [id, untilMs] of latest(this.#known)) {
        if (keys.size < MAX_KEYS && !keys.has(id)) keys.set(id, untilMs)
      }
      const bytes = Buffer.from(JSON.stringify({ keys: Object.fromEntries(keys) }))
      const onWritten = (): void => {
        for (const [id, untilMs] of keys) this.#known.set(id, untilMs)
      }
      return { bytes, from: revision, onWritten }
    })
  }

  async #read(): Promise<{ listed: Record<string, number>; revision: string | undefined }> {
    const page = await this.document.read()
    const listed = keysIn(page?.bytes)
    for (const [id, untilMs] of Object.entries(listed)) {
      this.#known.set(id, Math.max(untilMs, this.#known.get(id) ?? 0))
    }
    for (const [id, untilMs] of this.#known) if (untilMs < Date.now()) this.#known.delete(id)
    return { listed, revision: page?.revision }
  }
}

/** Those that last longest, as many as fit the document. */
function latest(keys: Map<string, number>): Listing[] {
  return [...keys].sort(([, aMs], [, bMs]) => bMs - aMs).slice(0, MAX_KEYS)
}

function newKey(): SigningKey {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519')
  const raw = publicKey.export({ format: 'der', type: 'spki' }).subarray(-32)
  return {
    id: raw.toString('base64url'),
    privateKey: String(privateKey.export({ format: 'pem', type: 'pkcs8' })),
  }
}

/** A damaged list counts as empty, and is written anew. */
function keysIn(bytes: Buffer | undefined): Record<string, number> {
  return orUndefined(() => keyList.parse(JSON.parse(String(bytes))).keys) ?? {}
}
