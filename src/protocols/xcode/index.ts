import type { Blobs } from '../../cache/blobs.js'
import type { Caller } from '../../cache/caller.js'
import { wholeBody } from '../../cache/download.js'
import type { Digest } from '../../content/digest.js'
import { decodePaced } from '../../content/message-slices.js'
import { abandon } from '../../content/pieces.js'
import { CacheError, isCacheError } from '../../errors.js'
import {
  CASDBService,
  CasObject,
  Content,
  FetchResponse,
  type Id,
  Outcome,
} from '../../proto/generated/xcode-cas.js'
import { KeyValueDB } from '../../proto/generated/xcode-key-value.js'
import { type Draft, encode, fieldStart, type Rpc } from '../../proto/message.js'
import type { Decoded } from '../../proto/reader.js'
import type { Call, Method } from '../../routing/grpc/call.js'
import type { GrpcProtocol } from '../../routing/grpc/protocol.js'
import { statusOf } from '../../routing/grpc/status.js'
import type { Services } from '../../routing/services.js'
import { type DataSource, inlineData, withFileData } from './data-source.js'
import { getEntry, putEntry } from './entries.js'
import type { ExportFolder } from './export-folder.js'
import { digestOf, idOf } from './ids.js'
import { type OpenObject, openObject, putObject } from './objects.js'

/** A client may send any object inline, and a request is held in memory. */
const MAX_REQUEST_BYTES = 512 * 1024 * 1024
/** Below this, a file costs more than it saves. */
const MIN_EXPORT_BYTES = 64 * 1024
/** A larger answer is streamed, and a failure on its way can no longer be told in the message. */
const MAX_HELD_BYTES = 1024 * 1024
/** The most that protobuf can decode. */
const MAX_INLINE_BYTES = 2 ** 31 - 16 * 1024 * 1024
const NOT_FOUND = { outcome: Outcome.NOT_FOUND }
const MISSES = ['not-found', 'unavailable', 'corrupt'] as const

/** LLVM's compilation cache. It reads the files that a client names, so only its owner may reach it. */
export function xcodeProtocol(exports: ExportFolder | undefined): GrpcProtocol {
  return {
    label: 'xcode',
    definitions: [CASDBService, KeyValueDB],
    methods: (services) => methodsOf(services, exports),
  }
}

function methodsOf(services: Services, exports: ExportFolder | undefined): Method[] {
  const { config, cache, reportFailure } = services

  /** Failures are told in the answer, where a client looks for them. */
  function method<Request extends Decoded, Response extends Decoded>(
    rpc: Rpc<Request, Response>,
    kind: Method['kind'],
    handle: (
      request: Request,
      caller: Caller,
      call: Call<Request, Response>,
    ) => Promise<NoInfer<Draft<Response>> | null>,
  ): Method {
    const access = /^(Get|Load)/.test(rpc.name) ? 'read' : 'write'
    const failure = (error: unknown, call: Call): object => {
      if (call.interruption || call.hasSent) throw error
      reportFailure(error)
      // A client takes an error for the end of its compile, and a miss for a reason to do it.
      if (access === 'read' && MISSES.some((code) => isCacheError(error, code))) return NOT_FOUND
      return { error: { description: statusOf(error).message } }
    }
    return {
      ...rpc,
      access,
      kind,
      maxRequestBytes: MAX_REQUEST_BYTES,
      handle: (request: Request, call: Call<Request, Response>) =>
        handle(request, call.admit(config.xcode.namespace), call).catch((error) =>
          failure(error, call),
        ),
    }
  }

  const store = (rpc: (typeof CASDBService)['Put' | 'Save']) =>
    method(rpc, 'cas', async (request, caller, call) => {
      const { blob, references } = await decodePaced(CasObject, request.object)
      const ids = rpc.name === 'Put' ? references.map(({ id }) => id) : []
      const put = (source: DataSource) => {
        call.receivedBytes += source.bytes
        return putObject(cache.blobs, caller, ids, source)
      }
      const digest = await (blob?.filePath === undefined
        ? put(inlineData(blob?.data ?? Buffer.alloc(0)))
        : withFileData(blob.filePath, put))
      return { casId: { id: idOf(digest) } }
    })

  const fetch = (rpc: (typeof CASDBService)['Get' | 'Load']) =>
    method(rpc, 'cas', async ({ casId, writeToDisk }, caller, call) => {
      const digest = casId && digestOf(casId.id)
      if (digest && config.upstream.url && digest.sizeBytes > MAX_HELD_BYTES)
        await arrived(cache.blobs, caller, digest)
      const object = digest && (await openObject(cache.blobs, caller, digest))
      if (!object) return NOT_FOUND
      try {
        const { dataBytes } = object
        const references = rpc.name === 'Get' ? object.references.map((id) => ({ id })) : []
        const found = (blob: Draft<Content>) => ({
          outcome: Outcome.SUCCESS,
          data: { blob, references },
        })
        call.sentBytes += dataBytes
        const filePath =
          writeToDisk && dataBytes >= MIN_EXPORT_BYTES && (await exports?.export(object))
        if (filePath) return found({ filePath })
        if (dataBytes > MAX_HELD_BYTES) return await sendStreamed(call, references, object)
        return found({ data: await wholeBody({ body: object.data, bodyBytes: dataBytes }) })
      } finally {
        object.close()
      }
    })

  return [
    store(CASDBService.Put),
    store(CASDBService.Save),
    fetch(CASDBService.Get),
    fetch(CASDBService.Load),
    method(KeyValueDB.GetValue, 'ac', async ({ key }, caller, call) => {
      const value = await getEntry(cache, caller, key)
      call.sentBytes += value?.length ?? 0
      return value ? { outcome: Outcome.SUCCESS, value } : NOT_FOUND
    }),
    method(KeyValueDB.PutValue, 'ac', async ({ key, value }, caller, call) => {
      call.receivedBytes += value.length
      await putEntry(cache, caller, key, value)
      return {}
    }),
  ]
}

/** A part of a blob is given only once all of it has come and is verified, so this waits for that. */
async function arrived(blobs: Blobs, caller: Caller, { hash }: Digest): Promise<void> {
  const span = (bytes: number) => ({ start: 0, end: Math.min(1, bytes) })
  const part = await blobs.get({ ...caller, counts: 'never' }, hash, { span })
  if (!part) throw new CacheError('not-found', 'not in the cache')
  abandon(part.body)
}

/** A FetchResponse whose last bytes are the object's data, so that this need never be in memory. */
function sendStreamed(
  call: Call<object, FetchResponse>,
  references: Id[],
  object: OpenObject,
): Promise<null> {
  const { data, dataBytes } = object
  if (dataBytes > MAX_INLINE_BYTES)
    throw new CacheError('too-large', 'the object is too large for a message')
  const opening = (field: number, ...inside: Uint8Array[]): Buffer[] => {
    const start = Buffer.concat(inside)
    return [fieldStart(field, start.length + dataBytes), start]
  }
  const blob = opening(CasObject.numbers.blob, ...opening(Content.numbers.data))
  const start = [
    call.encode({ outcome: Outcome.SUCCESS }),
    ...opening(FetchResponse.numbers.data, encode(CasObject, { references }), ...blob),
  ]
  return call.sendStreamed(start, data, dataBytes)
}
