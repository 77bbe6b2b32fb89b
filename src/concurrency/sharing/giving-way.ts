/** The rules for whose work ends when an allowance is full. */
import type { Ledger, Share } from './ledger.js'

/** A claim that does not fit yet. */
export interface Wish {
  share: Share
  amount: number
  sinceMs: number
}

/** Work gives way once it has been stalled for `stalledMs`, or the wish has waited for `patienceMs`. */
interface Grace {
  stalledMs: number
  patienceMs: number
}

const OF_HEAVIEST_CREDENTIAL: Grace = { stalledMs: 100, patienceMs: 1000 }
/** Many clients may share one token, so the same rule holds among its connections, more slowly. */
const OF_HEAVIEST_CONNECTION: Grace = { stalledMs: 1000, patienceMs: 5000 }
/** How much more such a connection must hold. */
const CONNECTION_FACTOR = 4
const OF_EQUALS: Grace = { stalledMs: 10_000, patienceMs: Infinity }
/** How long work that was told to give way is expected to need for it. */
const LEAVING_MS = 250

export function isLeaving({ work }: Share, nowMs: number): boolean {
  return nowMs - (work.gaveWayAtMs ?? -Infinity) < LEAVING_MS
}

/** Work that has been told twice is busy with something that cannot be ended, and others must go. */
function canGiveWay(share: Share, nowMs: number): boolean {
  return share.held > 0 && share.work.timesToldToGiveWay < 2 && !isLeaving(share, nowMs)
}

/** Whether the credential of `other` would still hold more if the wish were granted. */
export function outweighs(other: Share, { share, amount }: Omit<Wish, 'sinceMs'>): boolean {
  return other.ledger.weightOf(other) > share.ledger.weightOf(share) + amount
}

/**
 * The work that must give way to a wish now, in order. `hasPrior` says whether any will have to in
 * time. A connection never gives way to itself, nor a credential to one that holds more. Within a
 * credential, nobody gives way to a connection that has stalled work of its own.
 */
export function rivalsOf(wish: Wish, nowMs: number): { due: Share[]; hasPrior: boolean } {
  const { share: own, amount } = wish
  const { ledger } = own
  const { shares } = ledger
  const others = shares.filter(
    (share) =>
      canGiveWay(share, nowMs) &&
      (share.connection !== own.connection || share.credential !== own.credential) &&
      ledger.weightOf(share) >= ledger.weightOf(own),
  )
  const top = heaviest(others, (share) => ledger.weightOf(share))
  const credential = top && outweighs(top, wish) ? top.credential : undefined
  const kin = others.filter((share) => share.credential === own.credential)
  const sibling = heaviest(kin, (share) => share.connection.held)?.connection
  const connection =
    sibling && sibling.held >= CONNECTION_FACTOR * (own.connection.held + amount)
      ? sibling
      : undefined

  const hasStalled = (share: Share, { stalledMs }: Grace) =>
    nowMs - stalledSinceMs(share) >= stalledMs
  const isItselfStalled = shares.some(
    (share) => share.connection === own.connection && hasStalled(share, OF_HEAVIEST_CONNECTION),
  )
  if (!credential && isItselfStalled) return { due: [], hasPrior: false }

  const graceOf = (share: Share): Grace => {
    if (credential) return OF_HEAVIEST_CREDENTIAL
    return share.connection === connection ? OF_HEAVIEST_CONNECTION : OF_EQUALS
  }
  const due = others.filter((share) => {
    if (credential && share.credential !== credential) return false
    const grace = graceOf(share)
    return hasStalled(share, grace) || nowMs - wish.sinceMs >= grace.patienceMs
  })
  return { due: due.sort(stalledFirst), hasPrior: (credential ?? connection) !== undefined }
}

/** The work of the credential that holds most, in the order in which it gives way without grace. */
export function heaviestWork(ledger: Ledger, nowMs: number): Share[] {
  const holders = ledger.shares.filter((share) => canGiveWay(share, nowMs))
  const top = heaviest(holders, (share) => share.credential.held)
  return holders
    .filter((share) => share.credential === top?.credential)
    .sort((a, b) => magnitudeOf(b) - magnitudeOf(a) || stalledFirst(a, b))
}

/** Connections that hold about as much count as equal, so that their stalled work goes first. */
function magnitudeOf({ connection }: Share): number {
  return Math.floor(Math.log2(connection.held))
}

function stalledSinceMs({ work }: Share): number {
  return (work.stalledSince ? work.stalledSince() : work.stalledSinceMs) ?? Number.MAX_VALUE
}

function stalledFirst(a: Share, b: Share): number {
  return stalledSinceMs(a) - stalledSinceMs(b) || b.held - a.held
}

export function heaviest<Item>(
  items: readonly Item[],
  weightOf: (item: Item) => number,
): Item | undefined {
  let found: Item | undefined
  for (const item of items) if (!found || weightOf(item) > weightOf(found)) found = item
  return found
}
