/** Brings what clients say within what both databases take. */
import type { ActionTraffic, BuildFacts } from '../news.js'
import type { TargetFigures } from '../schemas/builds.js'

const [MAX_TEXT_LETTERS, MAX_MNEMONIC_LETTERS] = [300, 100]
const MAX_CAUSES = 10
const DAY_MS = 24 * 60 * 60 * 1000

/** Two texts that differ after this also differ in the database. */
export function keptText(text: string, maxLetters = MAX_TEXT_LETTERS): string {
  return text.slice(0, maxLetters).replace(/[\0\p{Cs}]/gu, '\ufffd')
}

export function keptMnemonic(mnemonic: string): string {
  return keptText(mnemonic, MAX_MNEMONIC_LETTERS)
}

/** Undefined unless it is from 0 to `most`. */
function whole(value: number | undefined | null, most: number): number | undefined {
  return typeof value === 'number' && value >= 0 && value <= most ? Math.round(value) : undefined
}

export function keptDuration(ms: number | undefined): number | undefined {
  return whole(ms, 30 * DAY_MS)
}

function keptCount(value: number): number {
  return whole(value, 2 ** 42) ?? 0
}

export function keptFigures(one: TargetFigures): TargetFigures {
  return {
    target: keptText(one.target),
    mnemonic: keptMnemonic(one.mnemonic),
    hits: keptCount(one.hits),
    misses: keptCount(one.misses),
    savedMs: keptCount(one.savedMs),
    downloadedBytes: keptCount(one.downloadedBytes),
    uploadedBytes: keptCount(one.uploadedBytes),
  }
}

export function keptTraffic(one: ActionTraffic, nowMs: number): ActionTraffic {
  return {
    ...one,
    target: keptText(one.target),
    mnemonic: keptMnemonic(one.mnemonic),
    atMs: whole(one.atMs, nowMs) ?? nowMs,
    storedMs: whole(one.storedMs, nowMs),
    ranMs: keptDuration(one.ranMs),
    downloadedBytes: keptCount(one.downloadedBytes),
    uploadedBytes: keptCount(one.uploadedBytes),
    causes: one.causes?.slice(0, MAX_CAUSES),
  }
}

/** A time far ahead would keep its build at the top of the list. */
export function keptFact(
  fact: BuildFacts[keyof BuildFacts],
  nowMs: number,
): string | number | null {
  return typeof fact === 'string' ? keptText(fact) : (whole(fact, nowMs + DAY_MS) ?? null)
}
