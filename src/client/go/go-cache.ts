import fs from 'node:fs'
import type { Digest } from '../../content/digest.js'
import type { Outcome } from '../journal.js'
import type { RemoteCache } from '../tiers/remote-cache.js'
import { seal } from '../tiers/seal.js'
import type { Tiers } from '../tiers/tiers.js'
import { createSha256 } from './incoming-blob.js'
import { checkedRecord, decodeRecord, encodeRecord, type GoRecord, keyOf } from './record.js'

/** Go does nothing about an action while it waits, so a slow server is soon worse than none. */
const LOOKUP_MS = 3000

/** Go's entries in the local and the shared cache. */
export class GoCache {
  readonly counts: Record<Exclude<Outcome, 'uncached'>, number> = {
    'local-hit': 0,
    'remote-hit': 0,
    miss: 0,
  }

  constructor(private readonly tiers: Tiers) {}

  /** It returns a promise only to ask the server. */
  get(actionId: string): GoRecord | undefined | Promise<GoRecord | undefined> {
    const { local, remote } = this.tiers
    const key = keyOf(actionId)
    const text = local.readRecord('ac', key)
    const record = text && decodeRecord(text)
    if (record && local.checkBlob(record.digest)) return this.#counted('local-hit', record)
    if (!remote) return this.#counted('miss', undefined)
    return this.#fetch(key).then((fetched) =>
      this.#counted(fetched ? 'remote-hit' : 'miss', fetched),
    )
  }

  /** For a blob that the local cache has just verified. */
  async put(actionId: string, outputId: string, digest: Digest): Promise<GoRecord> {
    const record = { outputId, digest, time: new Date().toISOString() }
    seal(this.fileOf(record), digest.hash)
    await this.tiers.storeRecords([[keyOf(actionId), encodeRecord(record)]], [digest])
    return record
  }

  fileOf({ digest }: GoRecord): string {
    return this.tiers.local.pathOf('cas', digest.hash)
  }

  async #fetch(key: string): Promise<GoRecord | undefined> {
    const { local } = this.tiers
    const signal = AbortSignal.timeout(LOOKUP_MS)
    const record = checkedRecord(await this.tiers.ask(signal, (server) => server.getRecord(key)))
    if (!record) return undefined
    const download = (server: RemoteCache) => server.download([record.digest])
    const isHere = local.checkBlob(record.digest) || (await this.tiers.ask(undefined, download))
    if (!isHere || !local.checkBlob(record.digest)) return undefined
    const sha256 = createSha256()
    for await (const chunk of fs.createReadStream(this.fileOf(record))) sha256.update(chunk)
    if (sha256.digest('hex') !== record.outputId) return undefined
    local.writeRecord('ac', key, encodeRecord(record))
    return record
  }

  #counted(outcome: keyof GoCache['counts'], record: GoRecord | undefined): GoRecord | undefined {
    this.counts[outcome]++
    return record
  }
}
