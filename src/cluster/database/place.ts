/** Which database a server has, if any. */
import { isBucket } from '../../config/bucket-schema.js'
import { databaseUrl } from '../../config/database-schema.js'
import { type Config, cachePolicyOf } from '../../config/schema.js'
import { sqliteFileIn } from '../../database/sqlite-files.js'
import type { FolderSpace } from '../../store/folder-space.js'

const MIB = 1024 * 1024
const [DEFAULT_SHARE, MAX_DEFAULT_BYTES] = [0.05, 16 * 1024 * MIB]
/** A small cache gives more, since a few builds need that much. */
const [SMALL_SHARE, SMALL_BYTES] = [0.1, 16 * MIB]
const MAX_FOLDER_SHARE = 0.5
/** The empty tables and their log take a fifth of this. */
const MIN_BYTES = MIB
/** PostgreSQL takes nothing from the cache. */
const MIN_POSTGRES_BYTES = 1024 * MIB

export const NO_RETENTION = 'builds.retention is 0s'

/** SQLite without a file is in memory. */
export type DatabasePlace = { maxBytes: number } & ({ url: string } | { file: string | undefined })

/** Without a database, the reason for that. */
export function placeOf(config: Config, folder: FolderSpace | undefined): DatabasePlace | string {
  const { retention, max_size: given } = config.builds
  if (retention === 0 && !config.auth.login) return NO_RETENTION
  const cacheBytes = cachePolicyOf(config).maxBytes
  const defaultBytes = Math.max(
    Math.min(SMALL_BYTES, cacheBytes * SMALL_SHARE),
    Math.min(MAX_DEFAULT_BYTES, cacheBytes * DEFAULT_SHARE),
  )
  const url = databaseUrl(config.database)
  if (url) return { url, maxBytes: given ?? Math.max(defaultBytes, MIN_POSTGRES_BYTES) }
  if (isBucket(config.storage.backend))
    return 'replicas on a bucket need PostgreSQL to record builds: set database.url'
  const wantedBytes = Math.max(given ?? defaultBytes, config.auth.login ? MIN_BYTES : 0)
  const maxBytes = Math.floor(Math.min(wantedBytes, cacheBytes * MAX_FOLDER_SHARE))
  if (maxBytes < MIN_BYTES) return 'storage.max_size leaves no room to record builds'
  return { file: folder && sqliteFileIn(folder.dir), maxBytes }
}
