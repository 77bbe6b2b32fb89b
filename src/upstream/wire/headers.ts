/** What two aria-caches say to each other about an entry, beyond what any client says. */
import type { IncomingHttpHeaders } from 'node:http'
import type { Caller } from '../../cache/caller.js'
import { withoutFallbacks } from '../../cache/fallbacks.js'
import { firstWrittenMs, provenance, versionOf } from '../../cache/provenance.js'
import { orUndefined } from '../../errors.js'
import type { EntryInfo } from '../../store/entries.js'
import type { Kind } from '../../store/key.js'
import { writerVia } from '../../store/writers.js'

/** On each request: the id of the server that asks. On a probe: of all that it has passed. */
export const VIA = 'x-aria-cache-via'
/** On each answer to such a request, so that a proxy's page is never taken for one. */
export const PEER = 'x-aria-cache-peer'
/** On each request: look for the entry in its namespace alone. */
export const NO_FALLBACKS = 'x-aria-cache-no-fallbacks'
/** On an entry, or its upload: the uncompressed length. */
export const SIZE = 'x-digest-sizebytes'
const VERSION = 'x-aria-cache-version'
const WRITER = 'x-aria-cache-writer'
/** By the upstream's clock, in both directions. */
const WRITTEN = 'x-aria-cache-written'
export const LOOP_STATUS = 508
/** For a probe that has passed too many servers. */
export const TOO_FAR_STATUS = 431

/** An entry's first writing. Other caches say little or nothing of it. */
export interface Origin {
  writer?: string
  writtenMs?: number
  version?: string
}

export function originOf(info: EntryInfo): Required<Origin> {
  return { writer: info.writer, writtenMs: firstWrittenMs(info), version: versionOf(info) }
}

export function originHeaders({ writer, writtenMs, version }: Required<Origin>) {
  return { [WRITER]: encodeURIComponent(writer), [WRITTEN]: writtenMs, [VERSION]: version }
}

export function originIn(headers: IncomingHttpHeaders): Origin {
  const [written, version] = [String(headers[WRITTEN]), String(headers[VERSION])]
  return {
    writer: orUndefined(() => decodeURIComponent(String(headers[WRITER] ?? ''))) || undefined,
    writtenMs: /^\d{1,15}$/.test(written) ? Number(written) : undefined,
    version: /^[\d-]{1,40}$/.test(version) ? version : undefined,
  }
}

/**
 * The caller of a request from a server in front of this one. Any client can claim to be one, so none
 * of this may gain it anything: its own name stays in the writer, and no write is from the future.
 */
export function callerInFront(
  caller: Caller,
  kind: Kind | undefined,
  headers: IncomingHttpHeaders,
): Caller {
  const exact = kind === 'ac' ? { ...caller, isExact: true } : withoutFallbacks(caller)
  const asker = headers[NO_FALLBACKS] ? exact : caller
  const { writer, writtenMs, version } = originIn(headers)
  if (writtenMs === undefined) return asker
  const madeMs = Math.min(writtenMs, Date.now())
  return {
    ...asker,
    writer: writerVia(writer, caller.name),
    firstWrittenMs: madeMs,
    attributes: provenance(madeMs, kind === 'cas' ? undefined : version),
  }
}
