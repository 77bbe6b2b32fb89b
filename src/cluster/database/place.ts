/** Which database a server has, if any. */
import path from 'node:path'
import { databaseUrl } from '../../config/database-schema.js'
import { type Config, cachePolicyOf } from '../../config/schema.js'
import type { FolderSpace } from '../../store/folder-space.js'

const MIB = 1024 * 1024
const [DEFAULT_SHARE, MAX_DEFAULT_BYTES] = [0.05, 16 * 1024 * MIB]
const MAX_FOLDER_SHARE = 0.5
/** The empty tables and their log take most of this. */
const MIN_BYTES = MIB / 2

export type DatabasePlace = { maxBytes: number } & ({ url: string } | { file: string })

/** Without a database, the reason for that. */
export function placeOf(config: Config, folder: FolderSpace | undefined): DatabasePlace | string {
  const cacheBytes = cachePolicyOf(config).maxBytes
  const { max_size: given } = config.builds
  const wantedBytes = given ?? Math.min(MAX_DEFAULT_BYTES, Math.floor(cacheBytes * DEFAULT_SHARE))
  const url = databaseUrl(config.database)
  if (url) return { url, maxBytes: given ?? Math.max(wantedBytes, 1024 * MIB) }
  if (config.storage.backend === 's3')
    return 'replicas on a bucket need PostgreSQL to record builds: set database.url'
  const maxBytes = Math.min(wantedBytes, Math.floor(cacheBytes * MAX_FOLDER_SHARE))
  if (maxBytes < MIN_BYTES) return 'storage.max_size leaves no room to record builds'
  return { file: folder ? path.join(folder.dir, 'database.sqlite') : ':memory:', maxBytes }
}
