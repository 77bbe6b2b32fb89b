import type { IncomingHttpHeaders } from 'node:http'
import { type Attributes, clientAttributes } from '../../cache/provenance.js'
import type { EntryKey } from '../../store/key.js'
import { type Origin, originIn, SIZE } from '../wire/headers.js'
import type { Health } from './health.js'

const MAX_ATTRIBUTE_BYTES = 2048
/** How much older than it is an entry may look by its Last-Modified. */
export const DATE_ERROR_MS = 2000

/** What the upstream says of an entry. Its time is by our clock. */
export interface Description extends Origin {
  logicalBytes: number | undefined
  /** Turborepo's headers. */
  attributes?: Attributes
}

export function descriptionOf(
  { kind }: EntryKey,
  headers: IncomingHttpHeaders,
  { dialect, leadMs }: Health,
): Description {
  const isPlain = (headers['content-encoding'] ?? 'identity') === 'identity'
  const length = String(isPlain ? headers['content-length'] : headers[SIZE])
  const logicalBytes = /^\d{1,15}$/.test(length) ? Number(length) : undefined
  if (dialect !== 'aria') {
    const ageMs = Date.parse(headers.date ?? '') - Date.parse(headers['last-modified'] ?? '')
    return {
      logicalBytes,
      writtenMs: ageMs >= 0 ? Date.now() - ageMs - DATE_ERROR_MS / 2 : undefined,
    }
  }
  const attributes = kind === 'turbo' ? clientAttributes(headers) : {}
  const fits = Buffer.byteLength(JSON.stringify(attributes)) <= MAX_ATTRIBUTE_BYTES
  const origin = byOurClock(originIn(headers), leadMs)
  // All versions of a blob are the same.
  const version = kind === 'cas' ? undefined : origin.version
  return { ...origin, version, logicalBytes, attributes: fits ? attributes : {} }
}

export function byOurClock({ writtenMs, ...origin }: Origin = {}, leadMs = 0): Origin {
  return { ...origin, writtenMs: writtenMs === undefined ? undefined : writtenMs - leadMs }
}
