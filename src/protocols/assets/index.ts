import { pacedRuns } from '../../concurrency/pacing.js'
import type { Digest } from '../../content/digest.js'
import { checkedDigest, DIGEST_FUNCTION_NUMBERS, msOf } from '../../content/reapi.js'
import {
  Fetch,
  type FetchRequest,
  Push,
  type PushRequest,
} from '../../proto/generated/remote-asset.js'
import type { Duration, Timestamp } from '../../proto/generated/well-known.js'
import { type Call, type Method, method } from '../../routing/grpc/call.js'
import type { GrpcProtocol } from '../../routing/grpc/protocol.js'
import { invalid } from '../../routing/grpc/status.js'
import type { Services } from '../../routing/services.js'
import { admit } from '../reapi/arguments.js'
import { findAsset } from './asset-finder.js'
import { assetNameOf, hasSecrets } from './asset-name.js'
import { type AssetKind, Bindings } from './bindings.js'
import { Downloader } from './downloader.js'

/** The Remote Asset API. */
export const assets: GrpcProtocol = { label: 'assets', definitions: [Fetch, Push], methods }

/** Zero is how some clients leave a time unset. */
function setMs(time: Timestamp | Duration | undefined): number | undefined {
  return (time && msOf(time)) || undefined
}

function methods(services: Services): Method[] {
  const { config, cache, events } = services
  const downloader = new Downloader(services)
  const usualFunction = config.storage.digests.includes('sha256') ? 'sha256' : 'blake3'

  function named(kind: AssetKind, request: FetchRequest | PushRequest, call: Call) {
    const { caller, digestFunction = usualFunction } = admit(call, request, config)
    const mayWrite = call.may('write', caller.namespace)
    return { ...assetNameOf(request), kind, caller, mayWrite, digestFunction }
  }

  const fetch = (rpc: (typeof Fetch)[keyof typeof Fetch], kind: AssetKind) =>
    method(rpc, {
      access: 'read',
      kind: 'ac',
      async handle(request, call) {
        const asset = named(kind, request, call)
        const wish = { ...asset, oldestMs: setMs(request.oldestContentAccepted) ?? 0 }
        const timeoutMs = setMs(request.timeout)
        if ((timeoutMs ?? 0) < 0) throw invalid('the timeout cannot be negative')
        const stored = await findAsset(cache, wish)
        events.lookedUp(wish.caller, 'ac', stored ? 'hits' : 'misses')
        const found =
          stored ?? (await downloader.download(wish, { signal: call.signal, timeoutMs }))
        const digestFunction = DIGEST_FUNCTION_NUMBERS[wish.digestFunction]
        return { status: {}, ...found, digestFunction }
      },
    })

  const push = (rpc: (typeof Push)[keyof typeof Push], kind: AssetKind) =>
    method(rpc, {
      access: 'write',
      kind: 'ac',
      async handle(request, call) {
        const asset = named(kind, request, call)
        if (asset.sources.some(hasSecrets))
          throw invalid('a push cannot have headers, since they are never stored')
        const bindings = new Bindings(cache.results, asset)
        const references = {
          blob: await checked(request.referencesBlobs),
          directory: await checked(request.referencesDirectories),
        }
        const keys = request.uris.map((uri) => bindings.keyOfUri(uri))
        const [digest, expiresMs] = [checkedDigest(request.digest), setMs(request.expireAt)]
        await bindings.put(
          keys,
          { digest, isPushed: true, atMs: Date.now(), expiresMs },
          references,
        )
        return {}
      },
    })

  return [
    fetch(Fetch.FetchBlob, 'blob'),
    fetch(Fetch.FetchDirectory, 'directory'),
    push(Push.PushBlob, 'blob'),
    push(Push.PushDirectory, 'directory'),
  ]
}

async function checked(messages: readonly Digest[]): Promise<Digest[]> {
  const digests: Digest[] = []
  for await (const run of pacedRuns(messages, 1000)) digests.push(...run.map(checkedDigest))
  return digests
}
