import { type Caller, keyFor } from '../../cache/caller.js'
import { counted } from '../../cache/context.js'
import type { Download, Wanted } from '../../cache/download.js'
import { findFirst } from '../../cache/fallbacks.js'
import type { Values } from '../../cache/values.js'
import { pacedRuns } from '../../concurrency/pacing.js'
import type { EntryInfo } from '../../store/entries.js'
import type { Kind } from '../../store/key.js'
import { BATCH_BLOBS } from '../wire/batches.js'
import type { Through } from './through.js'

type Entries = Omit<Values, 'put'>

/** Blobs or values: in all of the caller's namespaces here, and then in the same ones upstream. */
export class ThroughEntries<Here extends Entries> implements Entries {
  constructor(
    protected readonly kind: Kind,
    protected readonly here: Here,
    protected readonly through: Through,
  ) {}

  async get(caller: Caller, name: string, wanted: Wanted): Promise<Download | undefined> {
    const { freshness, context } = this.through.parts
    const assuring = freshness.assure()
    if (assuring) await assuring
    // A hit here counts there, and a miss only once it is final.
    const counts = caller.counts === 'never' ? 'never' : 'if-hit'
    const found = await this.here.get({ ...caller, counts }, name, wanted)
    if (found) return found
    const fetched = await findFirst(caller, this.kind, name, async (key) => {
      const download = await this.through.download(caller, key, wanted)
      if (download !== 'here') return download
      return this.here.get(
        { ...caller, namespace: key.namespace, fallbacks: [], counts: 'never' },
        name,
        wanted,
      )
    })
    return counted(context, caller, this.kind, fetched)
  }

  async head(caller: Caller, name: string): Promise<EntryInfo | undefined> {
    const { freshness, context } = this.through.parts
    await freshness.assure()
    const here = await this.here.head({ ...caller, counts: 'never' }, name)
    const [info] = await this.through.describeAbsent(caller, this.kind, [name], [here])
    return counted(context, caller, this.kind, info)
  }

  async describe(caller: Caller, names: readonly string[]): Promise<(EntryInfo | undefined)[]> {
    await this.through.parts.freshness.assure()
    const infos: (EntryInfo | undefined)[] = []
    for await (const run of pacedRuns(names, BATCH_BLOBS)) {
      const here = await this.here.describe(caller, run)
      infos.push(...(await this.through.describeAbsent(caller, this.kind, run, here)))
    }
    return infos
  }

  delete(caller: Caller, name: string): Promise<boolean> {
    return this.through.delete(keyFor(caller, this.kind, name), () =>
      this.here.delete(caller, name),
    )
  }
}
