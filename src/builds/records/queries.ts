/** What the pages ask. Each question leaves out the builds that the viewer may not see. */
import type { Database, Parameter } from '../../database/database.js'
import { CacheError } from '../../errors.js'
import { matchesPattern } from '../../store/namespace.js'
import type * as Api from '../schemas/builds.js'
import { SILENCE_MS } from './build-rows.js'

export interface Viewer {
  /** Undefined for one without a credential. */
  name: string | undefined
  /** The patterns of the namespaces that it may read. */
  readable: readonly string[]
}

export interface Found extends Api.Build {
  serial: number
  lastMs: number
  logState: string | null
  logDueMs: number
  isPartial: number
  revision: number
  explainedRevision: number
  /** Some news of it may not be recorded yet. */
  isBehind?: boolean
}

const HOUR_MS = 60 * 60 * 1000
const [MAX_SERIES, MAX_POINTS, MAX_COMPARED, MAX_TRANSFERS] = [8, 60, 200, 10]
const FIGURES = 'hits, misses, saved_ms, downloaded_bytes, uploaded_bytes'
const BUILD = `serial, id, namespace, credential, tool, user_name as "user", host, command, branch,
  commit_id as "commit", outcome, started_ms, ended_ms, last_ms, ${FIGURES}, log_state, log_due_ms,
  is_partial, revision, explained_revision`
const NO_SUMMARY: Api.Summary = {
  ...{ rootCauses: [], rootCauseCount: 0, slowest: [] },
  ...{ nondeterministic: [], nondeterministicCount: 0 },
}

type Condition = [sql: string, ...parameters: Parameter[]]
type Filters = Omit<Api.TrendQuery, 'by'>

export class BuildQueries {
  constructor(
    private readonly database: Database,
    private readonly viewer: Viewer,
  ) {}

  async list({ limit, cursor, ...filters }: Api.BuildsQuery): Promise<Api.BuildsPage> {
    const [startedMs = Number.MAX_SAFE_INTEGER, serial = 0] = cursor?.split('-').map(Number) ?? []
    const [where, ...parameters] = await this.#selecting(filters)
    const found = await this.database.query<Found>(
      `select ${BUILD} from builds where ${where} and (started_ms, serial) < (?, ?)
        order by started_ms desc, serial desc limit ?`,
      ...[...parameters, startedMs, serial, limit + 1],
    )
    const last = found.length > limit ? found[limit - 1] : undefined
    return {
      builds: found.slice(0, limit).map(shown),
      next: last ? `${last.startedMs}-${last.serial}` : null,
    }
  }

  /** A build that the viewer may not see is not found. */
  async find(id: string): Promise<Found> {
    const [found] = await this.database.query<Found>(`select ${BUILD} from builds where id = ?`, id)
    const isSeen =
      found &&
      (found.namespace === null
        ? found.credential === this.viewer.name || this.viewer.readable.includes('*')
        : mayRead(this.viewer, found.namespace))
    if (!isSeen) throw new CacheError('not-found', 'there is no such build')
    return found
  }

  async details(build: Found): Promise<Api.BuildDetails> {
    const { database } = this
    const sql = 'select summary from summaries where build = ?'
    const [stored] = await database.query<{ summary: string }>(sql, build.serial)
    const summary: Api.Summary = stored ? JSON.parse(stored.summary) : NO_SUMMARY
    const largestTransfers = await database.query<Api.TargetFigures>(
      `select target, mnemonic, ${FIGURES} from targets
        where build = ? and downloaded_bytes + uploaded_bytes > 0
        order by downloaded_bytes + uploaded_bytes desc limit ${MAX_TRANSFERS}`,
      build.serial,
    )
    return {
      ...shown(build),
      ...summary,
      rootCauses: summary.rootCauses.map((root) => ({ ...root, cause: this.#visible(root.cause) })),
      largestTransfers,
      isExplained: !build.isBehind && build.explainedRevision >= build.revision,
      isPartial: build.isPartial === 1,
      log: build.logState,
    }
  }

  async misses({ serial }: Found, asked: Api.MissesQuery): Promise<Api.MissesPage> {
    type Miss = Omit<Api.MissesPage['misses'][number], 'causes'> & { causes: string }
    const target = asked.target === undefined ? [] : [asked.target]
    const [rows, next] = await this.#page<Miss>(
      `select target, mnemonic, action, coalesce(causes, verdict, '[{"kind":"unknown"}]') as causes
        from misses where build = ? ${target.length > 0 ? 'and target = ?' : ''} order by target, action`,
      asked,
      ...[serial, ...target],
    )
    const causesIn = (text: string) =>
      (JSON.parse(text) as Api.Cause[]).map((one) => this.#visible(one))
    return { misses: rows.map((row) => ({ ...row, causes: causesIn(row.causes) })), next }
  }

  async targets({ serial }: Found, asked: Api.TargetsQuery): Promise<Api.TargetsPage> {
    const sql = `select target, mnemonic, ${FIGURES} from targets where build = ? order by target, mnemonic`
    const [targets, next] = await this.#page<Api.TargetFigures>(sql, asked, serial)
    return { targets, next }
  }

  async compare(first: Found, second: Found): Promise<Api.Comparison> {
    type Row = Record<'target' | 'mnemonic', string> &
      Record<`${'hits' | 'misses'}${'First' | 'Second'}`, number>
    // Each side looks its targets up in the other, and keeps those where it has missed more.
    const side = (figures: string): string => `select * from (
      select own.target, own.mnemonic, ${figures}, own.misses - coalesce(other.misses, 0) as excess
      from targets as own left join targets as other
        on other.build = ? and other.target = own.target and other.mnemonic = own.mnemonic
      where own.build = ? and own.misses > coalesce(other.misses, 0)
      order by excess desc, own.target limit ${MAX_COMPARED + 1}) as side`
    const own = (name: string): string => `own.hits as hits_${name}, own.misses as misses_${name}`
    const other = (name: string): string =>
      `coalesce(other.hits, 0) as hits_${name}, coalesce(other.misses, 0) as misses_${name}`
    const rows = await this.database.query<Row>(
      `${side(`${own('first')}, ${other('second')}`)} union all ${side(`${other('first')}, ${own('second')}`)}
        order by excess desc, target limit ${MAX_COMPARED + 1}`,
      ...[second.serial, first.serial, first.serial, second.serial],
    )
    const targets = rows.slice(0, MAX_COMPARED).map(({ target, mnemonic, ...row }) => ({
      ...{ target, mnemonic, hits: [row.hitsFirst, row.hitsSecond] },
      misses: [row.missesFirst, row.missesSecond],
    }))
    const builds = [await this.details(first), await this.details(second)]
    return { builds, targets, isCut: rows.length > MAX_COMPARED }
  }

  async trend({ by, ...filters }: Api.TrendQuery): Promise<Api.Trend> {
    const { untilMs = Date.now() + 1, sinceMs = untilMs - 30 * 24 * HOUR_MS } = filters
    const stepHours = Math.max(1, Math.ceil((untilMs - sinceMs) / MAX_POINTS / HOUR_MS))
    const stepMs = stepHours * HOUR_MS
    const [where, ...parameters] = await this.#selecting({ ...filters, sinceMs, untilMs })
    const column = by === 'user' ? 'user_name' : 'branch'
    const busiest = await this.database.query<{ name: string }>(
      `select ${column} as name from builds where ${where}
        group by 1 order by sum(hits + misses) desc, 1 limit ${MAX_SERIES + 1}`,
      ...parameters,
    )
    const names = busiest.slice(0, MAX_SERIES).map(({ name }) => name)
    const points = await this.database.query<
      Api.Trend['series'][0]['points'][0] & { name: string }
    >(
      `select ${column} as name, started_ms - started_ms % ? as at_ms, count(*) as builds,
        sum(hits) as hits, sum(misses) as misses
        from builds where ${where} and ${column} in (select value from list(?))
        group by 1, 2 order by 2`,
      ...[stepMs, ...parameters, names],
    )
    const series = names.map((one) => ({
      name: one,
      points: points.flatMap(({ name, ...point }) => (name === one ? point : [])),
    }))
    return { stepMs, series, isCut: busiest.length > MAX_SERIES }
  }

  /** The build's own credential may read more namespaces than the viewer. */
  #visible(cause: Api.Cause): Api.Cause {
    if (cause.namespace === undefined || mayRead(this.viewer, cause.namespace)) return cause
    return { kind: cause.kind === 'other-namespace' ? 'unknown' : cause.kind }
  }

  async #page<Row>(
    sql: string,
    { limit, cursor = '0' }: Api.TargetsQuery,
    ...parameters: Parameter[]
  ): Promise<[Row[], next: string | null]> {
    const offset = Number.parseInt(cursor, 10)
    const paged = `${sql} limit ? offset ?`
    const rows = await this.database.query<Row>(paged, ...parameters, limit + 1, offset)
    return [rows.slice(0, limit), rows.length > limit ? String(offset + limit) : null]
  }

  async #selecting(filters: Filters): Promise<Condition> {
    const { namespace, user, branch, commit, search, sinceMs = 0, untilMs } = filters
    // Both databases lower only ASCII.
    const literal = (text: string): string =>
      text.replace(/[A-Z]/g, (one) => one.toLowerCase()).replace(/[!%_]/g, '!$&')
    const searched = ['id', 'command', 'user_name', 'host', 'branch', 'commit_id'].join(
      " || ' ' || ",
    )
    const all: (Condition | false)[] = [
      ['started_ms >= ?', sinceMs],
      untilMs !== undefined && ['started_ms < ?', untilMs],
      namespace !== undefined && ['namespace = ?', namespace],
      user !== undefined && ['user_name = ?', user],
      branch !== undefined && ['branch = ?', branch],
      commit !== undefined && [`lower(commit_id) like ? escape '!'`, `${literal(commit)}%`],
      search !== undefined && [`lower(${searched}) like ? escape '!'`, `%${literal(search)}%`],
      !this.viewer.readable.includes('*') && (await this.#seenBy()),
    ]
    const conditions = all.filter((one) => one !== false)
    return [
      conditions.map(([sql]) => sql).join(' and '),
      ...conditions.flatMap(([, ...rest]) => rest),
    ]
  }

  async #seenBy(): Promise<Condition> {
    const sql = 'select distinct namespace from builds where namespace is not null'
    const all = await this.database.query<{ namespace: string }>(sql)
    return [
      '(namespace in (select value from list(?)) or namespace is null and credential = ?)',
      all.map(({ namespace }) => namespace).filter((one) => mayRead(this.viewer, one)),
      this.viewer.name ?? null,
    ]
  }
}

function mayRead({ readable }: Viewer, namespace: string): boolean {
  return readable.some((pattern) => matchesPattern(pattern, namespace))
}

function shown(found: Found): Api.Build {
  const { serial, lastMs, logState, logDueMs, isPartial, isBehind, ...rest } = found
  const { revision, explainedRevision, ...build } = rest
  const isSilent = build.outcome === 'running' && Date.now() - lastMs > SILENCE_MS
  return isSilent ? { ...build, outcome: 'unknown' } : build
}
