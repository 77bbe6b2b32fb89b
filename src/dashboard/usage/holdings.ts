/** What a listing has found, added up in bounded memory. */
import { summaryOf } from '../../admin/entry-summary.js'
import { pacedRuns } from '../../concurrency/pacing.js'
import type { Listed } from '../../store/entries.js'
import { ownerOf } from '../../store/reader-share.js'
import type { Held, StorageUsage } from '../schemas/usage.js'
import type { Sight } from './sight.js'

/** Further namespaces are added up as one, as are the writers of further pairs with a namespace. */
const [MAX_NAMESPACES, MAX_PAIRS] = [2000, 20_000]
const [MAX_LARGEST, MAX_ROWS] = [20, 100]

type Name = string | null
type Large = StorageUsage['largest'][number]
type Sums = Map<Name, Held>

interface Space {
  byWriter: Sums
  /** Each namespace has its own, since a viewer may see only some. The largest first. */
  largest: Large[]
}

export class Holdings {
  /** Of all namespaces. */
  storedBytes = 0
  readonly #spaces = new Map<Name, Space>()
  #pairs = 0

  /** An entry of a sample stands for `weight` entries. */
  add(entry: Listed, storedBytes: number, weight: number): void {
    const { writer, logicalBytes } = entry.info
    const { byWriter, largest } = this.#spaceOf(ownerOf(entry.key.namespace))
    const isApart = byWriter.has(writer) || this.#pairs++ < MAX_PAIRS
    addTo(byWriter, isApart ? writer : null, {
      entries: weight,
      storedBytes: weight * storedBytes,
      logicalBytes: weight * logicalBytes,
    })
    this.storedBytes += weight * storedBytes
    if (!ranksIn(largest, storedBytes)) return
    rank(largest, { ...summaryOf(entry), storedBytes })
  }

  async seenWith(
    sight: Sight,
  ): Promise<Pick<StorageUsage, 'mayLack' | 'totals' | 'byNamespace' | 'byWriter' | 'largest'>> {
    const [byNamespace, byWriter, largest]: [Sums, Sums, Large[]] = [new Map(), new Map(), []]
    for await (const spaces of pacedRuns([...this.#spaces], 100)) {
      for (const [namespace, space] of spaces) {
        for (const one of space.largest)
          if (ranksIn(largest, one.storedBytes) && sight(one.namespace)) rank(largest, one)
        for (const [writer, held] of sight(namespace) ? space.byWriter : []) {
          addTo(byNamespace, namespace, held)
          addTo(byWriter, writer, held)
        }
      }
    }
    return {
      mayLack: this.#spaces.has(null) && !sight(null),
      totals: totalOf(byNamespace.values()),
      byNamespace: rowsOf(byNamespace).map(([namespace, held]) => ({ namespace, ...held })),
      byWriter: rowsOf(byWriter).map(([writer, held]) => ({ writer, ...held })),
      largest,
    }
  }

  #spaceOf(namespace: string): Space {
    const isApart = this.#spaces.has(namespace) || this.#spaces.size < MAX_NAMESPACES
    const name = isApart ? namespace : null
    const space = this.#spaces.get(name) ?? { byWriter: new Map(), largest: [] }
    this.#spaces.set(name, space)
    return space
  }
}

function addTo(sums: Sums, name: Name, held: Held): void {
  const sum = sums.get(name)
  if (!sum) return void sums.set(name, { ...held })
  sum.entries += held.entries
  sum.storedBytes += held.storedBytes
  sum.logicalBytes += held.logicalBytes
}

/** In whole numbers, which those of a sample are not. */
function totalOf(parts: Iterable<Held>): Held {
  const all = [...parts]
  const sum = (field: keyof Held): number =>
    Math.round(all.reduce((total, held) => total + held[field], 0))
  return {
    entries: sum('entries'),
    storedBytes: sum('storedBytes'),
    logicalBytes: sum('logicalBytes'),
  }
}

/** The fullest, and then one for all others. */
function rowsOf(sums: Sums): [Name, Held][] {
  const named = [...sums].filter(([name]) => name !== null)
  named.sort(([, a], [, b]) => b.storedBytes - a.storedBytes)
  const rows = named.slice(0, MAX_ROWS).map(([name, held]): [Name, Held] => [name, totalOf([held])])
  const rest = [...named.slice(MAX_ROWS).map(([, held]) => held), sums.get(null) ?? []].flat()
  return rest.length > 0 ? [...rows, [null, totalOf(rest)]] : rows
}

function ranksIn(largest: readonly Large[], storedBytes: number): boolean {
  return storedBytes > (largest[MAX_LARGEST - 1]?.storedBytes ?? -1)
}

function rank(largest: Large[], entry: Large): void {
  largest.splice(largest.findLastIndex((one) => one.storedBytes >= entry.storedBytes) + 1, 0, entry)
  largest.splice(MAX_LARGEST)
}
