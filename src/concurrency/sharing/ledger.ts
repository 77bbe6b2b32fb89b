import type { CacheError } from '../../errors.js'

/** A `Work`, as an allowance sees it. */
export interface Holder {
  share: Share | undefined
  waits: number
  readonly credential: string
  readonly connection: number
  readonly arrivedBytes: number
  readonly hasEnded: boolean
  readonly interruption: CacheError | undefined
  readonly stalledSinceMs: number | undefined
  readonly stalledSince: (() => number | undefined) | undefined
  readonly gaveWayAtMs: number | undefined
  readonly timesToldToGiveWay: number
  onInterruption(listener: (error: CacheError) => void): () => void
  giveWay(error: CacheError): void
}

/** What one credential, or one connection, holds of an allowance. */
export interface Account {
  held: number
  shares: number
}

/** What one piece of work holds of an allowance. */
export interface Share {
  readonly ledger: Ledger
  readonly work: Holder
  held: number
  credential: Account
  readonly connection: Account
  /** Its work's share of another allowance. */
  readonly next: Share | undefined
  /** Among the ledger's slots. */
  index: number
}

/** Who holds how much of one allowance. */
export class Ledger {
  used = 0
  /** For an allowance that the workers share: what each credential holds in the others. */
  elsewhere: Readonly<Record<string, number>> = {}
  /**
   * The first `#count` are in use. A Set, or an array that shrinks, would leave old tables behind
   * that keep finished requests alive until a full collection.
   */
  readonly #slots: (Share | undefined)[] = []
  #count = 0
  readonly #credentials = new Map<string, Account>()
  readonly #connections = new Map<number, Account>()

  constructor(private readonly onRelease: () => void) {}

  get shares(): Share[] {
    return this.#slots.slice(0, this.#count) as Share[]
  }

  /** It lasts until the work ends. */
  shareOf(work: Holder): Share {
    for (let share = work.share; share; share = share.next) if (share.ledger === this) return share
    const share: Share = {
      ledger: this,
      work,
      held: 0,
      credential: join(this.#credentials, work.credential),
      connection: join(this.#connections, work.connection),
      next: work.share,
      index: this.#count++,
    }
    this.#slots[share.index] = share
    work.share = share
    return share
  }

  change(share: Share, amount: number): void {
    share.held += amount
    share.credential.held += amount
    share.connection.held += amount
    this.used += amount
    if (amount < 0) this.onRelease()
  }

  /** Call it before the work's credential changes. */
  move(share: Share, credential: string): void {
    share.credential.held -= share.held
    leave(this.#credentials, share.work.credential, share.credential)
    share.credential = join(this.#credentials, credential)
    share.credential.held += share.held
  }

  close(share: Share): void {
    this.change(share, -share.held)
    leave(this.#credentials, share.work.credential, share.credential)
    leave(this.#connections, share.work.connection, share.connection)
    const last = this.#slots[--this.#count] as Share
    this.#slots[this.#count] = undefined
    if (last === share) return
    last.index = share.index
    this.#slots[last.index] = last
  }

  /** What each credential holds here. */
  byCredential(): Record<string, number> {
    const holders = [...this.#credentials].filter(([, { held }]) => held > 0)
    return Object.fromEntries(holders.map(([name, { held }]) => [name, held]))
  }

  /** What a share's credential holds, in all workers. */
  weightOf({ credential, work }: Share): number {
    const name = work.credential
    return credential.held + (Object.hasOwn(this.elsewhere, name) ? (this.elsewhere[name] ?? 0) : 0)
  }
}

function join<Key>(accounts: Map<Key, Account>, key: Key): Account {
  let account = accounts.get(key)
  if (!account) {
    account = { held: 0, shares: 0 }
    accounts.set(key, account)
  }
  account.shares++
  return account
}

function leave<Key>(accounts: Map<Key, Account>, key: Key, account: Account): void {
  if (--account.shares === 0) accounts.delete(key)
}
