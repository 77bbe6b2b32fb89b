import { type Caller, keyFor } from '../../cache/caller.js'
import { counted } from '../../cache/context.js'
import type { Download, Wanted } from '../../cache/download.js'
import { findFirst, statFirst } from '../../cache/fallbacks.js'
import type { Values } from '../../cache/values.js'
import { pacedRuns } from '../../concurrency/pacing.js'
import { isEmptyHash } from '../../content/digest.js'
import type { Upload } from '../../content/upload.js'
import type { EntryInfo } from '../../store/entries.js'
import type { Kind } from '../../store/key.js'
import { BATCH_BLOBS } from '../wire/batches.js'
import type { Through } from './through.js'

interface Entries<Detail> extends Omit<Values, 'put'> {
  put(caller: Caller, name: string, upload: Upload, detail?: Detail): Promise<void>
}

/** Blobs or values: in all of the caller's namespaces here, and then in the same ones upstream. */
export class ThroughEntries<Detail, Here extends Entries<Detail> = Entries<Detail>> {
  constructor(
    protected readonly kind: Kind,
    protected readonly here: Here,
    protected readonly through: Through,
  ) {}

  async get(caller: Caller, name: string, wanted: Wanted): Promise<Download | undefined> {
    const { freshness, context } = this.through
    const assuring = freshness.assure()
    if (assuring) await assuring
    // A hit here counts there, and a miss only once it is final.
    const counts = caller.counts === 'never' ? 'never' : 'if-hit'
    const found = await this.here.get({ ...caller, counts }, name, wanted)
    if (found) return found
    const fetched = await findFirst(caller, this.kind, name, async (key) => {
      const download = await this.through.download(caller, key, wanted)
      if (download !== 'here') return download
      const exact = { ...caller, namespace: key.namespace, fallbacks: [] }
      return this.here.get({ ...exact, counts: 'never' }, name, wanted)
    })
    return counted(context, caller, this.kind, fetched)
  }

  async head(caller: Caller, name: string): Promise<EntryInfo | undefined> {
    const [info] = await this.describe(caller, [name])
    return counted(this.through.context, caller, this.kind, info)
  }

  async describe(caller: Caller, names: readonly string[]): Promise<(EntryInfo | undefined)[]> {
    const { calls, freshness } = this.through
    await freshness.assure()
    const infos: (EntryInfo | undefined)[] = []
    for await (const run of pacedRuns(names, BATCH_BLOBS)) {
      const here = await this.here.describe(caller, run)
      const absent = run.filter((_, at) => !here[at])
      const there = absent.length > 0 ? await statFirst(calls, caller, this.kind, absent) : []
      infos.push(...here.map((info) => info ?? there.shift()))
    }
    return infos
  }

  put(caller: Caller, name: string, upload: Upload, detail?: Detail): Promise<void> {
    return this.through.write(caller, keyFor(caller, this.kind, name), async (marking) => {
      await this.here.put(marking, name, upload, detail)
      return this.kind !== 'cas' || !isEmptyHash(name)
    })
  }

  delete(caller: Caller, name: string): Promise<boolean> {
    return this.through.delete(keyFor(caller, this.kind, name), () =>
      this.here.delete(caller, name),
    )
  }
}
