/** Nix's binary cache is values under /kv. These are the ways in which it is more than that. */

import { unescape as decoded } from 'node:querystring'
import type { FastifyRequest } from 'fastify'
import { isAllowed } from '../auth/identity.js'
import type { Caller } from '../cache/caller.js'
import { type Download, wholeBody } from '../cache/download.js'
import { abandon } from '../content/pieces.js'
import type { Reads } from '../routing/http/entry-routes.js'
import type { Services } from '../routing/services.js'
import { MAX_NAME_BYTES } from '../store/key.js'
import { VIA } from '../upstream/wire/headers.js'

const CACHE_INFO_NAME = /(?:^|\/)nix-cache-info$/
/** Priority 30 puts it before cache.nixos.org. */
const CACHE_INFO = Buffer.from('StoreDir: /nix/store\nWantMassQuery: 1\nPriority: 30\n')
const STAND_IN: Download = {
  info: { logicalBytes: CACHE_INFO.length, writer: '', writtenMs: 0 },
  encoding: 'identity',
  bodyBytes: CACHE_INFO.length,
  body: CACHE_INFO,
}
const MAX_NARINFO_BYTES = 1024 * 1024
const ARCHIVE_NAME = /\.nar(?:\.\w+)?$/

export function isNix({ headers }: FastifyRequest): boolean {
  return /\bNix\//.test(headers['user-agent'] ?? '')
}

/**
 * After a miss, a Nix that may write stores its own, with the store folder that it really has. A
 * server in front of this one makes up its own for each client.
 */
function storesCacheInfo(request: FastifyRequest): boolean {
  const { headers, identity, caller } = request
  return VIA in headers || (isNix(request) && isAllowed(identity, 'write', caller.namespace))
}

/**
 * The values, as Nix needs them. A client that may only read rejects a cache without
 * `nix-cache-info`. And it fails on a `.narinfo` whose archive is gone, which no push would repair.
 */
export function withNixRules({ cache: { kv }, events }: Services) {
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
    standIn: Found,
  ): Promise<Found | undefined> {
    if (CACHE_INFO_NAME.test(name))
      return find({ ...caller, counts: 'never' }).then((found) => found ?? standIn)
    if (!name.endsWith('.narinfo')) return find(caller)
    return hasLostArchive(caller, name).then((isLost) =>
      isLost ? void events.lookedUp(caller, 'kv', 'misses') : find(caller),
    )
  }

  const values: Reads = {
    get: (caller, name, wanted) => lookUp(caller, name, (by) => kv.get(by, name, wanted), STAND_IN),
    head: (caller, name) => lookUp(caller, name, (by) => kv.head(by, name), STAND_IN.info),
  }
  /** Nix resumes a download that was cut only if it had no Content-Encoding. */
  const archives: Reads = {
    ...values,
    get: (caller, name, wanted) => kv.get(caller, name, { ...wanted, acceptsZstd: false }),
  }
  return (request: FastifyRequest, name: string): Reads => {
    if (CACHE_INFO_NAME.test(name) && storesCacheInfo(request)) return kv
    return ARCHIVE_NAME.test(name) && isNix(request) ? archives : values
  }
}

/** Undefined unless it is in this cache. */
function archiveIn(narinfo: string): { path: string; bytes: number | undefined } | undefined {
  const url = /^URL: ([^?\r\n]+)/m.exec(narinfo)?.[1]
  if (!url || /^(?:[a-z][a-z\d+.-]*:|\/)|(?:^|\/)\.\.?\//i.test(url)) return undefined
  const size = /^FileSize: (\d+)\r?$/m.exec(narinfo)?.[1]
  return { path: decoded(url), bytes: Number(size) || undefined }
}
