import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { Caller, Protocol } from '../../cache/caller.js'
import type { Download, Wanted } from '../../cache/download.js'
import type { Scope } from '../../config/permissions.js'
import type { Upload } from '../../content/upload.js'
import type { EntryInfo } from '../../store/entries.js'
import type { Kind } from '../../store/key.js'
import { sendDownload, sendHead, sendStored, uploadIn, wantedBy } from './entry-io.js'
import { type Disguises, type EntrySpec, entrySpecs } from './entry-specs.js'
import { sendLine } from './error-response.js'

export interface Entries {
  get(caller: Caller, name: string, wanted: Wanted): Promise<Download | undefined>
  head(caller: Caller, name: string): Promise<EntryInfo | undefined>
  put(caller: Caller, name: string, upload: Upload): Promise<unknown>
  delete(caller: Caller, name: string): Promise<boolean>
}

export interface EntryRoutes {
  url: string
  protocol: Protocol
  kind: Kind
  entries: Entries
  /** For reads, where that depends on who asks. */
  entriesFor?(request: FastifyRequest, name: string): Entries
  spec: EntrySpec
  failsAs?: Disguises
  /** Throws if the request does not name an entry properly. */
  nameIn(request: FastifyRequest): string
  /** For a kind whose GET has more to it. */
  get?: Handler
}

type Handler = (request: FastifyRequest, reply: FastifyReply, name: string) => Promise<void>

export function sendMiss(reply: FastifyReply): Promise<void> {
  return sendLine(reply, 404, 'not in the cache')
}

/** Serves one kind of entry with GET, HEAD, PUT and DELETE. */
export function addEntryRoutes(app: FastifyInstance, routes: EntryRoutes): void {
  const { url, protocol, kind, entries, nameIn, entriesFor = () => entries, failsAs = {} } = routes
  const specs = entrySpecs(routes.spec, failsAs)
  const disguises = { GET: failsAs.read, HEAD: failsAs.read, PUT: failsAs.write, DELETE: undefined }
  const add = (method: keyof typeof specs, access: Scope, handle: Handler): void => {
    const traffic = { protocol, kind, operation: `${kind}_${method.toLowerCase()}` }
    app.route({
      method,
      url,
      config: { access, traffic, spec: specs[method], failsAs: disguises[method] },
      handler: (request, reply) => handle(request, reply, nameIn(request)),
    })
  }

  const get: Handler = async (request, reply, name) => {
    const download = await entriesFor(request, name).get(request.caller, name, wantedBy(request))
    return download ? sendDownload(reply, download) : sendMiss(reply)
  }
  add('GET', 'read', routes.get ?? get)
  add('HEAD', 'read', async (request, reply, name) => {
    const info = await entriesFor(request, name).head(request.caller, name)
    return info ? sendHead(reply, info) : sendMiss(reply)
  })
  add('PUT', kind === 'cas' ? 'write-blobs' : 'write', async (request, reply, name) => {
    await entries.put(request.caller, name, uploadIn(request, reply))
    sendStored(reply)
  })
  add('DELETE', 'write', async (request, reply, name) =>
    (await entries.delete(request.caller, name)) ? sendStored(reply) : sendMiss(reply),
  )
}
