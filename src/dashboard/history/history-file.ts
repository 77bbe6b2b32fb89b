/** The stored form of a history: gzipped JSON. docs/internals/protocols.md describes it. */
import { promisify } from 'node:util'
import { gunzip, gzip } from 'node:zlib'
import { z } from 'zod'
import { yieldIfBusy } from '../../concurrency/pacing.js'
import { cappedUses } from './credential-uses.js'
import { HISTORY_VERSION, type History, halved, history, type Period, period } from './history.js'
import { RANGE_NAMES } from './ranges.js'

const MAX_JSON_BYTES = 64 * 1024 * 1024
/** Where room is short, this leaves nearly all of it to the periods. */
const ROOM_PER_USE_BYTES = 2048

const historyFile = z.object({
  version: z.literal(HISTORY_VERSION),
  /** The ids of the latest additions, by which a replica that tries again adds nothing twice. */
  additions: z.array(z.string()),
  history: history.extend({ periods: z.record(z.enum(RANGE_NAMES), z.array(z.custom<Period>())) }),
})

export interface HistoryFile {
  additions: string[]
  history: History
}

/** Drops the oldest parts until it fits. */
export async function encodeHistory(file: HistoryFile, maxBytes: number): Promise<Buffer> {
  const bytes = await promisify(gzip)(JSON.stringify({ version: HISTORY_VERSION, ...file }))
  if (bytes.length <= maxBytes) return bytes
  const credentials = cappedUses(
    file.history.credentials,
    Math.floor(maxBytes / ROOM_PER_USE_BYTES),
  )
  const hasShrunk = credentials.length < file.history.credentials.length
  const smaller = hasShrunk ? { ...file.history, credentials } : halved(file.history)
  return encodeHistory({ ...file, history: smaller }, maxBytes)
}

/** Undefined if it is damaged. It throws for a later release's, which must not be overwritten. */
export async function decodeHistory(bytes: Buffer): Promise<HistoryFile | undefined> {
  const stored: { version?: unknown } | undefined = await promisify(gunzip)(bytes, {
    maxOutputLength: MAX_JSON_BYTES,
  })
    .then((json) => JSON.parse(json.toString()))
    .catch(() => undefined)
  if (typeof stored?.version === 'number' && stored.version > HISTORY_VERSION) {
    throw new Error(`it has format ${stored.version}, and this release reads ${HISTORY_VERSION}`)
  }
  const file = historyFile.safeParse(stored).data
  // A full history has 40,000 rows, which are too many to check in one go.
  for (const one of Object.values(file?.history.periods ?? {}).flat()) {
    if (!period.safeParse(one).success) return undefined
    await yieldIfBusy()
  }
  return file
}
