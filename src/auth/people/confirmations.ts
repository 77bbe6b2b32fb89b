import { createHmac, randomBytes } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { coalesced } from '../../concurrency/coalesced.js'
import type { Opener } from '../../database/opener.js'
import { CacheError } from '../../errors.js'

/** Without the letters that look like digits. Eight of them are 40 bits. */
const LETTERS = '0123456789ABCDEFGHJKMNPQRSTVWXYZ'
const CODE_LETTERS = 8
const CODE_MS = 10 * 60_000
/** A command that waits asks every second. */
const OFFER_MS = 6000
const LOOK_MS = 200

interface Confirmed {
  code: string
  machine: string | null
}

/**
 * How a command line gets a token. It is given a secret, and the short code that our key makes of it.
 * A person confirms the code, and for a few seconds the secret can then be redeemed. Nothing is stored
 * before that, so strangers can neither fill the table nor crowd out a code.
 */
export class Confirmations {
  #key: string | undefined
  #seen = { atMs: -Infinity, confirmed: new Map<string, Confirmed>() }
  /** However many ask, the database is asked only a few times a second. */
  readonly #look = coalesced(async () => {
    if (performance.now() - this.#seen.atMs < LOOK_MS) return this.#seen.confirmed
    await this.opener.use(async (database) => {
      const key = `select value from settings where name = 'login_key'`
      const made = { name: 'login_key', value: randomBytes(32).toString('hex') }
      const read = async () => (await database.query<{ value: string }>(key))[0]?.value
      this.#key = await read()
      if (!this.#key) await database.insert('settings', [made], 'on conflict do nothing')
      this.#key ??= await read()
      const rows = await database.query<Confirmed>('select code, machine from confirmations')
      this.#seen = {
        atMs: performance.now(),
        confirmed: new Map(rows.map((row) => [row.code, row])),
      }
    })
    return this.#seen.confirmed
  })

  constructor(private readonly opener: Opener) {}

  async start(): Promise<{ secret: string; code: string }> {
    await this.#look()
    const secret = `${Date.now() + CODE_MS}.${randomBytes(32).toString('base64url')}`
    const code = this.#codeOf(secret)
    return { secret, code: `${code.slice(0, 4)}-${code.slice(4)}` }
  }

  /** Resolves to what the machine calls itself, once it has redeemed the code. */
  async confirm(person: string, typed: string): Promise<string> {
    const code = typed.toUpperCase().replace(/[^0-9A-Z]/g, '')
    const read = code.replace(/[IL]/g, '1').replaceAll('O', '0')
    if (read.length !== CODE_LETTERS)
      throw new CacheError('bad-request', 'a code has eight letters and digits, such as 7KQ2-M9XD')
    return this.opener.use(async (database) => {
      const untilMs = Date.now() + OFFER_MS
      const row = { code: read, person, untilMs }
      const added = await database.insert(
        'confirmations',
        [row],
        'on conflict do nothing returning code',
      )
      if (added.length === 0) throw used()
      for (;;) {
        await setTimeout(LOOK_MS)
        const withdrawal = 'delete from confirmations where code = ? and machine is null'
        if (Date.now() > untilMs) await database.query(withdrawal, read)
        const sql = 'select machine from confirmations where code = ?'
        const [now] = await database.query<Confirmed>(sql, read)
        if (!now)
          throw new CacheError('not-found', 'no `aria-cache login` is waiting with this code')
        if (now.machine !== null) return now.machine
      }
    })
  }

  /** Resolves to the person who has confirmed it, only once. Null while nobody has. */
  async redeem(secret: string, machine: string): Promise<{ id: string; name: string } | null> {
    if (!(Number.parseInt(secret, 10) > Date.now()))
      throw new CacheError('removed', 'the code has expired')
    const confirmed = (await this.#look()).get(this.#codeOf(secret))
    if (!confirmed) return null
    if (confirmed.machine !== null) throw used()
    const [person = null] = await this.opener.use((database) =>
      database.query<{ id: string; name: string }>(
        `update confirmations set machine = ? where code = ? and machine is null and until_ms > ?
          returning person as id, (select name from people where id = person) as name`,
        ...[machine, confirmed.code, Date.now()],
      ),
    )
    if (person) confirmed.machine = machine
    return person
  }

  /** A redeemed code is kept for as long as its secret could come again. */
  async tidy(): Promise<void> {
    const sql = 'delete from confirmations where until_ms < ?'
    await this.opener.use((database) => database.query(sql, Date.now() - CODE_MS))
  }

  #codeOf(secret: string): string {
    const bytes = createHmac('sha256', this.#key as string)
      .update(secret)
      .digest()
    return Array.from(
      bytes.subarray(0, CODE_LETTERS),
      (byte) => LETTERS[byte % LETTERS.length],
    ).join('')
  }
}

function used(): CacheError {
  return new CacheError('conflict', 'this code has been used already')
}
