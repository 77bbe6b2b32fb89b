import { listSourceFiles, type SourceFile } from '../admin/import/bazel-remote-folder.js'
import { importFiles } from '../admin/import/import-files.js'
import { createCache } from '../cache/cache.js'
import { RemovalLog } from '../cache/removals/removal-log.js'
import { cacheSettingsOf } from '../config/schema.js'
import { Codec } from '../content/codec.js'
import { countIdleSqlite } from '../database/idle-sqlite.js'
import { messageOf, SetupError } from '../errors.js'
import { createObservers, reportCacheEvents } from '../server/events.js'
import { openStore } from '../server/open-store.js'
import { parseNamespace } from '../store/namespace.js'
import { configFrom, STORE_FLAGS, STORE_FLAGS_HELP } from './config-flags.js'
import { parseFlags, UsageError } from './flags.js'
import { ProgressBar } from './progress-bar.js'

const USAGE = `Usage: aria-cache import SOURCE [FLAGS]

Copies bazel-remote's cache folder SOURCE into the configured store, verifying each entry.
SOURCE is left as it is. No server may be using our own folder meanwhile.

  --namespace NAME  Where the entries go (default: the default namespace)
${STORE_FLAGS_HELP}

Exits with 0 if all was imported, 1 if some entries were left out, and 2 if it could not go on.
`

const FLAGS = { ...STORE_FLAGS, namespace: { type: 'string', default: '' } } as const

function examine(source: string, namespace: string): { files: SourceFile[]; namespace: string } {
  try {
    const files = listSourceFiles(source)
    if (!files) throw new Error('it has no cas.v2 or ac.v2 folder')
    return { files, namespace: parseNamespace(namespace) }
  } catch (error) {
    throw new SetupError(`cannot import ${source}: ${messageOf(error)}.`)
  }
}

export async function run(args: string[]): Promise<number> {
  const {
    values,
    positionals: [source],
  } = parseFlags(args, FLAGS, USAGE, 1)
  if (source === undefined) throw new UsageError("name bazel-remote's folder", USAGE)
  const config = configFrom(values)
  if (config.storage.backend === 'memory')
    throw new SetupError('storage.backend: a memory store would end with the import.')
  const { files, namespace } = examine(source, values.namespace)

  const codec = await Codec.create(config.storage.compression)
  const observers = await createObservers({ ...config.log, level: 'warn' })
  const store = await openStore(config, codec, observers)
  const events = reportCacheEvents(observers, config.storage.ac_conflict)
  const removals = new RemovalLog(store.entries, store.documents, (message) =>
    observers.log.warn(message),
  )
  const cache = createCache(store.entries, codec, cacheSettingsOf(config), events, { removals })
  const bar = new ProgressBar()
  const totalBytes = files.reduce((sum, file) => sum + file.fileBytes, 0)
  let [doneBytes, leftOut] = [0, 0]
  try {
    if (store.folderSpace) await countIdleSqlite(store.folderSpace)
    await importFiles(
      files,
      cache,
      { protocol: 'http', namespace, fallbacks: [], name: 'import', work: cache.memory.open() },
      (file, problem) => {
        doneBytes += file.fileBytes
        if (problem) {
          leftOut++
          bar.clear()
          console.log(`${JSON.stringify(file.path)}: ${problem}`)
        }
        bar.update('importing', doneBytes, totalBytes)
      },
    )
  } finally {
    bar.clear()
    await cache.close()
    await store.close()
  }
  console.log(
    `Imported: ${files.length - leftOut}. Left out: ${leftOut}. Entries in the store: ${store.status.usage().entries}.`,
  )
  return leftOut === 0 ? 0 : 1
}
