/**
 * A result or value that the upstream has too says so in its attributes, and stays here only while
 * it stays there. The mark is written with the entry, so that no crash or eviction can part them.
 */
import type { Kind } from '../store/key.js'
import type { EntryInfo } from '../store/store.js'
import type { Description } from './link/upstream-store.js'

const UPSTREAM_WRITER = 'upstream'
const START = '{"upstream":'
const FETCHED = 'fetched'

export function isMarked({ attributes }: EntryInfo): boolean {
  return attributes?.startsWith(START) ?? false
}

export function isFetched({ attributes }: EntryInfo): boolean {
  return attributes?.startsWith(`${START}"${FETCHED}`) ?? false
}

export function asSent(attributes = '{}'): string {
  return JSON.stringify({ upstream: 'sent', ...JSON.parse(attributes) })
}

function asFetched({ version, attributes }: Partial<Description> = {}): string {
  return JSON.stringify({ upstream: version ? `${FETCHED} ${version}` : FETCHED, ...attributes })
}

/** The upstream's version of the entry when we fetched it, if it gave one. */
export function fetchedVersion({ attributes = '{}' }: EntryInfo): string | undefined {
  return JSON.parse(attributes).upstream?.split(' ')[1]
}

/** What the protocol stored beside the content. */
export function unmarked({ attributes = '{}' }: EntryInfo): Record<string, string> {
  const { upstream: _, ...own } = JSON.parse(attributes)
  return own
}

/** A blob is never asked for again, so it has no mark. */
export function fetchedInfo(
  kind: Kind,
  logicalBytes: number,
  description?: Description,
): EntryInfo {
  const attributes = kind === 'cas' ? undefined : asFetched(description)
  return { logicalBytes, writer: UPSTREAM_WRITER, writtenMs: Date.now(), attributes }
}
