import fs from 'node:fs'
import { writeAtomically } from '../system/atomic-file.js'
import { readJson, statIfThere } from '../system/if-there.js'
import type { LocalCache } from './tiers/local-cache.js'

export type Outcome = 'local-hit' | 'remote-hit' | 'miss' | 'uncached'

/** `executed` counts those that ran on an executor, which are among the others too. */
export type Totals = Record<Outcome | 'executed' | 'savedMs' | 'verify-failure', number>

export interface LastMiss {
  command: readonly string[]
  outcome: Outcome
  reasons: string[]
}

const FOLD_BYTES = 256 * 1024

/** What the runs on this machine came to. Each appends a line, which needs no lock. */
export class Journal {
  readonly #counts: string
  readonly #lastMiss: string

  constructor({ base }: LocalCache) {
    this.#counts = `${base}/counts`
    this.#lastMiss = `${base}/last-miss.json`
  }

  count(amounts: Partial<Totals>): void {
    fs.appendFileSync(this.#counts, `${JSON.stringify(amounts)}\n`)
    if ((statIfThere(this.#counts)?.size ?? 0) < FOLD_BYTES) return
    const folded = `${this.#counts}.${process.pid}`
    fs.renameSync(this.#counts, folded)
    fs.appendFileSync(this.#counts, `${JSON.stringify(sumOf(folded))}\n`)
    fs.rmSync(folded)
  }

  totals(): Totals {
    return sumOf(this.#counts)
  }

  noteMiss(miss: LastMiss): void {
    writeAtomically(this.#lastMiss, JSON.stringify(miss), { mayLapse: true })
  }

  lastMiss(): LastMiss | undefined {
    return readJson(this.#lastMiss)
  }
}

function sumOf(file: string): Totals {
  const totals: Totals = {
    'local-hit': 0,
    'remote-hit': 0,
    miss: 0,
    uncached: 0,
    executed: 0,
    savedMs: 0,
    'verify-failure': 0,
  }
  const text = fs.existsSync(file) ? fs.readFileSync(file, 'utf8') : ''
  for (const [, name = '', amount] of text.matchAll(/"([\w-]+)":(\d+)/g)) {
    if (Object.hasOwn(totals, name)) totals[name as keyof Totals] += Number(amount)
  }
  return totals
}
