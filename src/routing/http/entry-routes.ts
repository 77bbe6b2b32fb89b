import type { FastifyInstance, FastifyReply, FastifyRequest } from 'fastify'
import type { Caller, Protocol } from '../../cache/caller.js'
import type { Values } from '../../cache/values.js'
import type { Upload } from '../../content/upload.js'
import type { Kind } from '../../store/key.js'
import { sendDownload, sendHead, sendStored, uploadIn, wantedBy } from './entry-io.js'
import { type Disguises, type EntrySpec, entrySpecs } from './entry-specs.js'
import { sendLine } from './error-response.js'
import { cacheRoutes } from './route-config.js'

export type Reads = Pick<Values, 'get' | 'head'>

interface Entries extends Reads, Pick<Values, 'delete'> {
  put(caller: Caller, name: string, upload: Upload): Promise<unknown>
}

interface EntryRoutes {
  url: string
  protocol: Protocol
  kind: Kind
  entries: Entries
  /** In place of `entries`, where what is read depends on who asks. */
  readsFor?(request: FastifyRequest, name: string): Reads
  spec: EntrySpec
  failsAs?: Disguises
  /** Throws if the request does not name an entry properly. */
  nameIn(request: FastifyRequest): string
  /** For a kind whose GET has more to it. */
  get?(request: FastifyRequest, reply: FastifyReply): Promise<void>
}

export function sendMiss(reply: FastifyReply): Promise<void> {
  return sendLine(reply, 404, 'not in the cache')
}

/** Serves one kind of entry with GET, HEAD, PUT and DELETE. */
export function addEntryRoutes(app: FastifyInstance, routes: EntryRoutes): void {
  const { url, protocol, kind, entries, nameIn, readsFor = () => entries, failsAs = {} } = routes
  const specs = entrySpecs(routes.spec, failsAs)
  const route = cacheRoutes(protocol, kind)
  const [reading, writing] = [{ failsAs: failsAs.read }, { failsAs: failsAs.write }]

  const get = async (request: FastifyRequest, reply: FastifyReply) => {
    const name = nameIn(request)
    const download = await readsFor(request, name).get(request.caller, name, wantedBy(request))
    return download ? sendDownload(reply, download) : sendMiss(reply)
  }
  app.get(url, route('get', 'read', specs.GET, reading), routes.get ?? get)
  app.head(url, route('head', 'read', specs.HEAD, reading), async (request, reply) => {
    const name = nameIn(request)
    const info = await readsFor(request, name).head(request.caller, name)
    return info ? sendHead(reply, info) : sendMiss(reply)
  })
  const scope = kind === 'cas' ? 'write-blobs' : 'write'
  app.put(url, route('put', scope, specs.PUT, writing), async (request, reply) => {
    await entries.put(request.caller, nameIn(request), uploadIn(request, reply))
    sendStored(reply)
  })
  app.delete(url, route('delete', 'write', specs.DELETE), async (request, reply) =>
    (await entries.delete(request.caller, nameIn(request))) ? sendStored(reply) : sendMiss(reply),
  )
}
