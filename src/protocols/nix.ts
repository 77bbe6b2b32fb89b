/** Nix's binary cache is values under /kv. These are the ways in which it is more than that. */
import { unescape as decoded } from 'node:querystring'
import type { Caller } from '../cache/caller.js'
import { type Download, type Wanted, wholeBody } from '../cache/download.js'
import { abandon } from '../content/pieces.js'
import type { Entries } from '../routing/http/entry-routes.js'
import type { Services } from '../routing/services.js'
import type { EntryInfo } from '../store/entries.js'
import { MAX_NAME_BYTES } from '../store/key.js'

const CACHE_INFO_NAME = /(?:^|\/)nix-cache-info$/
/** Priority 30 puts it before cache.nixos.org. */
const CACHE_INFO = Buffer.from('StoreDir: /nix/store\nWantMassQuery: 1\nPriority: 30\n')
const MAX_NARINFO_BYTES = 1024 * 1024

export function isCacheInfo(name: string): boolean {
  return CACHE_INFO_NAME.test(name)
}

export function isArchive(name: string): boolean {
  return /\.nar(?:\.\w+)?$/.test(name)
}

/** Nix resumes a download that was cut only if it had no Content-Encoding. */
export function resumable(entries: Entries): Entries {
  return {
    ...entries,
    get: (caller, name, wanted) => entries.get(caller, name, { ...wanted, acceptsZstd: false }),
  }
}

/**
 * The values, as Nix needs them. A client that may only read rejects a cache without
 * `nix-cache-info`. And it fails on a `.narinfo` whose archive is gone, which no push would repair.
 */
export function withNixRules({ cache: { kv }, events }: Services): Entries {
  /** Asking counts as a use of the archive. A value that names none is any other. */
  async function hasLostArchive(caller: Caller, name: string): Promise<boolean> {
    const download = await kv.get({ ...caller, counts: 'never' }, name, {})
    if (download && download.bodyBytes > MAX_NARINFO_BYTES) abandon(download.body)
    if (!download || download.bodyBytes > MAX_NARINFO_BYTES) return !download
    caller.work.add(2 * download.bodyBytes)
    const archive = archiveIn(String(await wholeBody(download)))
    if (!archive) return false
    const path = name.slice(0, name.lastIndexOf('/') + 1) + archive.path
    const [info] = Buffer.byteLength(path) > MAX_NAME_BYTES ? [] : await kv.describe(caller, [path])
    return !info || info.logicalBytes !== (archive.bytes ?? info.logicalBytes)
  }

  function lookUp<Found>(
    caller: Caller,
    name: string,
    find: (caller: Caller) => Promise<Found | undefined>,
    standIn: () => Found,
  ): Promise<Found | undefined> {
    if (isCacheInfo(name))
      return find({ ...caller, counts: 'never' }).then((found) => found ?? standIn())
    if (!name.endsWith('.narinfo')) return find(caller)
    return hasLostArchive(caller, name).then((isLost) =>
      isLost ? void events.lookedUp(caller, 'kv', 'misses') : find(caller),
    )
  }

  const info = (): EntryInfo => ({ logicalBytes: CACHE_INFO.length, writer: '', writtenMs: 0 })
  const download = (): Download => ({
    info: info(),
    encoding: 'identity',
    bodyBytes: CACHE_INFO.length,
    body: CACHE_INFO,
  })
  return {
    get: (caller, name, wanted: Wanted) =>
      lookUp(caller, name, (asker) => kv.get(asker, name, wanted), download),
    head: (caller, name) => lookUp(caller, name, (asker) => kv.head(asker, name), info),
    put: (caller, name, upload) => kv.put(caller, name, upload),
    delete: (caller, name) => kv.delete(caller, name),
  }
}

/** Undefined unless it is in this cache. */
function archiveIn(narinfo: string): { path: string; bytes: number | undefined } | undefined {
  const url = /^URL: ([^?\r\n]+)/m.exec(narinfo)?.[1]
  if (!url || /^(?:[a-z][a-z\d+.-]*:|\/)|(?:^|\/)\.\.?\//i.test(url)) return undefined
  const size = /^FileSize: (\d+)\r?$/m.exec(narinfo)?.[1]
  return { path: decoded(url), bytes: Number(size) || undefined }
}
