import { hash, randomBytes } from 'node:crypto'
import { batchesOf, type Database } from '../../database/database.js'
import type { Opener } from '../../database/opener.js'
import { CacheError } from '../../errors.js'
import { tokenDigest } from '../static-tokens.js'
import { Confirmations } from './confirmations.js'
import type { Grounds, Paging, PersonRow, TokenRow } from './rows.js'
import { newSecret, type SecretKind } from './secrets.js'

const MAX_OF_ONE_PERSON = { token: 1000, session: 20 }
const TIDY_MS = 60_000
const REVISION = `(select value from settings where name = 'access_revision')`
const TOKEN_FIELDS = `t.id, t.name, t.scopes, t.created_ms, t.expires_ms, t.used_ms as last_used_ms,
  p.id as person_id, p.name as person`

export interface NewSecret {
  kind: SecretKind
  name: string
  scopes?: readonly string[]
  lifetimeMs: number
}

export type PeopleCalls = Pick<PeopleRecords, Exclude<keyof PeopleRecords, 'tidy'>>

/**
 * People, their tokens and their sessions. It runs in the database's thread, and its calls fail while
 * that is down. Whatever takes access away ends by changing the revision, which every worker watches.
 */
export class PeopleRecords {
  readonly #confirmations: Confirmations
  #tidiedAtMs = -Infinity

  constructor(private readonly opener: Opener) {
    this.#confirmations = new Confirmations(opener)
  }

  newCode: Confirmations['start'] = () => this.#confirmations.start()
  confirmCode: Confirmations['confirm'] = (...args) => this.#confirmations.confirm(...args)
  redeemCode: Confirmations['redeem'] = (...args) => this.#confirmations.redeem(...args)

  async revision(): Promise<string | null> {
    const [row] = await this.#query<{ revision: string | null }>(`select ${REVISION} as revision`)
    return row?.revision ?? null
  }

  /** Of those that are in force, or have only expired. */
  async groundsOf(digests: string[]): Promise<Grounds[]> {
    const sql = `select t.id, digest, kind, person, issuer, claims, scopes, created_ms, expires_ms,
        ${REVISION} as revision
      from tokens t join people p on p.id = t.person where digest among(?) and shut_out_ms is null`
    const found: Grounds[] = []
    for (const some of batchesOf(digests)) found.push(...(await this.#query<Grounds>(sql, some)))
    return found
  }

  async noteUses(ids: string[]): Promise<void> {
    const sql = 'update tokens set used_ms = ? where id among(?)'
    for (const some of batchesOf(ids.sort())) await this.#query(sql, Date.now(), some)
  }

  /**
   * Keeps what the provider now says of a person. One whom the rules refuse is not added, since a
   * public provider knows anybody.
   */
  noteSignIn(
    { issuer, subject, name, claims }: Record<'issuer' | 'subject' | 'name' | 'claims', string>,
    isAdmitted: boolean,
  ): Promise<{ id: string; isShutOut: boolean }> {
    const id = hash('sha256', JSON.stringify([issuer, subject])).slice(0, 32)
    return this.opener.use(async (database) => {
      const row = { id, issuer, name, claims, signedInMs: Date.now() }
      if (isAdmitted) await database.insert('people', [row], 'on conflict do nothing')
      const [known] = await database.query<Pick<PersonRow, 'shutOutMs'>>(
        'update people set name = ?, claims = ?, signed_in_ms = ? where id = ? returning shut_out_ms',
        ...[name, claims, row.signedInMs, id],
      )
      if (known) await announce(database)
      return { id, isShutOut: Boolean(known?.shutOutMs) }
    })
  }

  /** Only here is the secret ever known. A person's oldest session gives way to a new one. */
  issue(person: string, { kind, name, scopes, lifetimeMs }: NewSecret) {
    return this.opener.use(async (database) => {
      const [id, secret] = [randomBytes(8).toString('hex'), newSecret(kind)]
      const createdMs = Date.now()
      const [surplus] = await database.query<{ id: string }>(
        `select id from tokens where person = ? and kind = ? and expires_ms > ?
          order by expires_ms desc limit 1 offset ${MAX_OF_ONE_PERSON[kind] - 1}`,
        ...[person, kind, createdMs],
      )
      if (surplus && kind === 'token') {
        const limit = `a person has at most ${MAX_OF_ONE_PERSON.token} tokens: revoke one first`
        throw new CacheError('conflict', limit)
      }
      if (surplus) await this.revoke(surplus.id, person)
      const expiresMs = createdMs + lifetimeMs
      const row = { id, digest: tokenDigest(secret), person, kind, name, createdMs, expiresMs }
      await database.insert('tokens', [{ ...row, scopes: scopes?.join() ?? null }], '')
      await database.sync()
      return { id, secret, expiresMs }
    })
  }

  /** Without `person`, everybody's. `sinceMs` leaves out those that a lowered lifetime has ended. */
  tokens(person: string | null, sinceMs: number, paging: Paging): Promise<TokenRow[]> {
    const { after = ['', ''], limit } = paging
    return this.#query(
      `select ${TOKEN_FIELDS} from people p join tokens t on t.person = p.id
        where p.id = coalesce(?, p.id) and kind = 'token' and expires_ms > ? and created_ms > ?
          and shut_out_ms is null and (p.name, t.id) > (?, ?) order by p.name, t.id limit ?`,
      ...[person, Date.now(), sinceMs, ...after, limit],
    )
  }

  /** With `name`, only those who have it. */
  people(name: string | null, { after = ['', ''], limit }: Paging): Promise<PersonRow[]> {
    return this.#query(
      `select id, name, signed_in_ms, shut_out_ms,
          (select max(used_ms) from tokens where person = people.id) as last_used_ms
        from people where name = coalesce(?, name) and (name, id) > (?, ?) order by name, id limit ?`,
      ...[name, ...after, limit],
    )
  }

  /** With `person`, only if it is theirs. Undefined if there is none. */
  revoke(id: string, person: string | null): Promise<TokenRow | undefined> {
    return this.opener.use(async (database) => {
      const [row] = await database.query<TokenRow>(
        `select ${TOKEN_FIELDS} from tokens t join people p on p.id = t.person
          where t.id = ? and p.id = coalesce(?, p.id)`,
        ...[id, person],
      )
      if (!row) return undefined
      await database.query('delete from tokens where id = ?', id)
      await announce(database)
      return row
    })
  }

  /** Ends all of a person's tokens and sessions, and refuses new ones. Resolves to their name. */
  shutOut(id: string): Promise<string | undefined> {
    return this.opener.use(async (database) => {
      const [row] = await database.query<{ name: string }>(
        'update people set shut_out_ms = coalesce(shut_out_ms, ?) where id = ? returning name',
        ...[Date.now(), id],
      )
      if (!row) return undefined
      await announce(database)
      await database.query('delete from tokens where person = ?', id)
      return row.name
    })
  }

  letIn(id: string): Promise<string | undefined> {
    return this.opener.use(async (database) => {
      // One may have been made just as they were shut out.
      const person = 'select id from people where id = ? and shut_out_ms is not null'
      await database.query(`delete from tokens where person in (${person})`, id)
      const sql = 'update people set shut_out_ms = null where id = ? returning name'
      const [row] = await database.query<{ name: string }>(sql, id)
      await database.sync()
      return row?.name
    })
  }

  /** Call it often: it knows when it is due. */
  async tidy(): Promise<void> {
    if (performance.now() - this.#tidiedAtMs < TIDY_MS) return
    await this.#query('delete from tokens where expires_ms < ?', Date.now())
    await this.#confirmations.tidy()
    this.#tidiedAtMs = performance.now()
  }

  readonly #query: Database['query'] = (sql, ...values) =>
    this.opener.use((database) => database.query(sql, ...values))
}

/** A random revision, so that none comes again in a database that was restored or made anew. */
async function announce(database: Database): Promise<void> {
  const row = { name: 'access_revision', value: randomBytes(12).toString('hex') }
  await database.insert(
    'settings',
    [row],
    'on conflict (name) do update set value = excluded.value',
  )
  await database.sync()
}
