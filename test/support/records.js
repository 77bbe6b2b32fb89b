// The records of builds in this thread, on each database, with a cache that the test answers for.
import t from 'tap'
import { BuildRecords } from '../../dist/builds/records/records.js'
import { Opener } from '../../dist/database/opener.js'
import { Postgres } from '../../dist/database/postgres.js'
import { Sqlite } from '../../dist/database/sqlite.js'
import { nextMillisecond } from './clock.js'
import { MIB, sha256, tempDir } from './data.js'
import { needsPostgres, startPostgres } from './postgres.js'

export const DAY_MS = 86_400_000
export const ANYONE = { name: 'operator', readable: ['*'] }
export const DEV = { credential: 'dev', mayWrite: false }
export const PAGE = { limit: 1000 }

export function openSqlite(file, maxBytes, more) {
  return Sqlite.open({ file, maxBytes, growTo: async () => {}, warn() {}, ...more })
}

/**
 * Gives a function like `t.test` that runs each test on both. A test gets `open`, which opens its own
 * database at `open.place`, and its kind. With `only`, it is that kind. Call it once in a file.
 */
export async function onBothDatabases(only) {
  const postgres = only !== 'sqlite' && !needsPostgres.skip && (await startPostgres(t))
  return (name, body) => {
    if (only !== 'postgres')
      t.test(`SQLite: ${name}`, (t) => {
        const file = `${tempDir()}/database.sqlite`
        return body(
          t,
          Object.assign((maxBytes) => openSqlite(file, maxBytes), { place: file }),
          'sqlite',
        )
      })
    if (only !== 'sqlite')
      t.test(`PostgreSQL: ${name}`, needsPostgres, async (t) => {
        const url = await postgres.newSchema()
        return body(
          t,
          Object.assign((maxBytes) => Postgres.open(url, maxBytes), { place: url }),
          'postgres',
        )
      })
  }
}

export const senderOf = (buildId, more) => ({
  buildId,
  credential: 'ci',
  namespace: 'main',
  mayWrite: true,
  ...more,
})

/** One action's traffic. `key` stands for its hash. */
export const actionOf = (key, more) => ({
  ...{
    action: sha256(key),
    target: '//app',
    mnemonic: 'Genrule',
    atMs: Date.now(),
    lookup: 'miss',
  },
  ...{ downloadedBytes: 0, uploadedBytes: 0, ...more },
})

/** A writer's miss, with its upload. */
export const ran = (key, facts, more) =>
  actionOf(key, {
    isStored: true,
    facts: { args: ['cc'], env: [], platform: [], output: 'out', inputRoot: 'root', ...facts },
    ...more,
  })

export function trafficOf(
  id,
  actions,
  { readable = ['*'], fallbacks = [], figures, ...sender } = {},
) {
  const reach = { fallbacks, readable }
  return JSON.stringify({ sender: senderOf(id, sender), reach, tool: 'bazel', actions, figures })
}

export function startRecords(t, open, { maxBytes = 256 * MIB, retentionMs = 30 * DAY_MS } = {}) {
  const opener = new Opener(() => open(maxBytes))
  t.teardown(() => opener.close())
  const cache = {
    purged: new Set(),
    wereRemoved: async (all) => all.map(({ namespace }) => cache.purged.has(namespace)),
    arePresent: async (all) => all.map(({ namespace }) => !cache.purged.has(namespace)),
  }
  const records = new BuildRecords(opener, cache, retentionMs)
  const query = (...asked) => opener.use((database) => database.query(...asked))
  return {
    records,
    cache,
    opener,
    query,
    count: async (table) => (await query(`select count(*) as count from ${table}`))[0].count,
    async report(...given) {
      const fate = await records.addTraffic(trafficOf(...given))
      await nextMillisecond()
      return fate
    },
    details: (id, viewer = ANYONE) => records.details(viewer, id),
    /** Those of each miss, by target. */
    causes: async (id, viewer = ANYONE) =>
      (await records.misses(viewer, id, PAGE)).misses.map(({ causes }) => causes),
  }
}
