import { generateKeyPairSync } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { z } from 'zod'
import { KeyedMutex } from '../concurrency/keyed-mutex.js'
import { CacheError, orUndefined } from '../errors.js'
import type { StoredDocument } from '../store/document.js'

/** A key's id is the public key itself. Each has the time until which its tokens may be valid. */
const keyList = z.object({ keys: z.record(z.string().regex(/^[\w-]{43}$/), z.number()) })

/** A key is listed for this much longer than needed, so that few exchanges have to write. */
const SPARE_MS = 3_600_000
/** So many fit the document. */
const MAX_KEYS = 1000
const WRITE_TRIES = 6
/** Tokens with made-up keys must not make us hammer the store. */
const READ_GAP_MS = 250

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
  #nextRead: Promise<unknown> | undefined
  #nextListing: Promise<void> | undefined
  #neededUntilMs = 0
  #readAtMs = -Infinity

  constructor(private readonly document: StoredDocument) {}

  /** Resolves once every replica can check what the key signs, up to `untilMs`. */
  async signingKey(untilMs: number): Promise<SigningKey> {
    this.#own ??= newKey()
    const { id } = this.#own
    this.#neededUntilMs = Math.max(this.#neededUntilMs, untilMs)
    // One look at the store does for all the exchanges that came before it began.
    this.#nextListing ??= this.#mutex.run('listing', () => {
      this.#nextListing = undefined
      return this.#list(id, this.#neededUntilMs)
    })
    await this.#nextListing
    return this.#own
  }

  async isListed(id: string): Promise<boolean> {
    const isListed = (): boolean => (this.#known.get(id) ?? 0) > Date.now()
    if (!isListed()) await this.#readSoon()
    return isListed()
  }

  /** Lists our key again if the store has lost it, so that its tokens outlast this process. */
  async close(): Promise<void> {
    if (this.#neededUntilMs > Date.now()) await this.signingKey(this.#neededUntilMs)
  }

  /** Waits out the gap instead of refusing, so that the first token of a new key is accepted. */
  #readSoon(): Promise<unknown> {
    this.#nextRead ??= this.#mutex.run('reading', async () => {
      await setTimeout(Math.max(0, this.#readAtMs + READ_GAP_MS - performance.now()))
      this.#nextRead = undefined
      this.#readAtMs = performance.now()
      await this.#read()
    })
    return this.#nextRead
  }

  async #list(id: string, untilMs: number): Promise<void> {
    for (let tries = 0; tries < WRITE_TRIES; tries++) {
      if (tries > 0) await setTimeout(Math.random() * 50 * 2 ** tries)
      const { listed, revision } = await this.#read()
      if ((listed[id] ?? 0) >= untilMs) return
      const keys = [...new Map(this.#known).set(id, untilMs + SPARE_MS)]
        .sort(([a, aMs], [b, bMs]) => Number(b === id) - Number(a === id) || bMs - aMs)
        .slice(0, MAX_KEYS)
      const bytes = Buffer.from(JSON.stringify({ keys: Object.fromEntries(keys) }))
      if ((await this.document.write(bytes, revision)) === undefined) continue
      this.#known.set(id, untilMs + SPARE_MS)
      return
    }
    throw new CacheError('unavailable', 'other replicas keep changing the list of keys')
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

function newKey(): SigningKey {
  const { publicKey, privateKey } = generateKeyPairSync('ed25519')
  const raw = publicKey.export({ format: 'der', type: 'spki' }).subarray(-32)
  return {
    id: raw.toString('base64url'),
    privateKey: String(privateKey.export({ format: 'pem', type: 'pkcs8' })),
  }
}

/** A damaged list counts as empty, and the next exchange writes it anew. */
function keysIn(bytes: Buffer | undefined): Record<string, number> {
  return orUndefined(() => keyList.parse(JSON.parse(String(bytes))).keys) ?? {}
}
