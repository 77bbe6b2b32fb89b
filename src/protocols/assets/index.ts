import { pacedRuns } from '../../concurrency/pacing.js'
import type { Digest } from '../../content/digest.js'
import { checkedDigest, type DigestMessage, msOf, type TimeMessage } from '../../content/reapi.js'
import type { Call, Method } from '../../routing/grpc/call.js'
import type { GrpcProtocol } from '../../routing/grpc/protocol.js'
import { invalid, NOT_FOUND } from '../../routing/grpc/status.js'
import type { Services } from '../../routing/services.js'
import { admit, DIGEST_FUNCTION_NUMBERS } from '../reapi/arguments.js'
import { bindingsFor, type Found, findAsset, type Wish } from './asset-finder.js'
import { assetNameOf, hasSecrets } from './asset-name.js'
import type { AssetKind } from './bindings.js'
import { type AssetRequest, type FetchRequest, type PushRequest, SERVICES } from './definitions.js'
import { Downloader } from './downloader.js'

/** The Remote Asset API. */
export const assets: GrpcProtocol = { label: 'assets', definitions: SERVICES, methods }

/** Zero is how some clients leave a time unset. */
function setMs(time: TimeMessage | null): number | undefined {
  return (time && msOf(time)) || undefined
}

function methods(services: Services): Method[] {
  const { config, cache, events } = services
  const downloader = new Downloader(services)
  const usualFunction = config.storage.digests.includes('sha256') ? 'sha256' : 'blake3'

  function named(kind: AssetKind, request: AssetRequest, call: Call): Omit<Wish, 'oldestMs'> {
    const { caller, digestFunction = usualFunction } = admit(call, request, config)
    const mayWrite = call.may('write', caller.namespace)
    return { ...assetNameOf(request), kind, caller, mayWrite, digestFunction }
  }

  function download(wish: Wish, request: FetchRequest, call: Call): Promise<Found> {
    if (wish.kind === 'directory') throw NOT_FOUND
    const candidates = downloader.candidatesFor(wish)
    return downloader.download(wish, candidates, {
      signal: call.signal,
      timeoutMs: setMs(request.timeout),
    })
  }

  const fetch = (name: string, kind: AssetKind): Method => ({
    name,
    access: 'read',
    kind: 'ac',
    async handle(request: FetchRequest, call) {
      const wish = {
        ...named(kind, request, call),
        oldestMs: setMs(request.oldestContentAccepted) ?? 0,
      }
      if ((setMs(request.timeout) ?? 0) < 0) throw invalid('the timeout cannot be negative')
      const stored = await findAsset(cache, wish)
      events.lookedUp(wish.caller, 'ac', stored ? 'hits' : 'misses')
      const found = stored ?? (await download(wish, request, call))
      return { status: {}, ...found, digestFunction: DIGEST_FUNCTION_NUMBERS[wish.digestFunction] }
    },
  })

  const push = (name: string, kind: AssetKind): Method => ({
    name,
    access: 'write',
    kind: 'ac',
    async handle(request: PushRequest, call) {
      const asset = named(kind, request, call)
      if (asset.sources.some(hasSecrets))
        throw invalid('a push cannot have headers, since they are never stored')
      const bindings = bindingsFor(cache, asset)
      const references = {
        blob: await checked(request.referencesBlobs),
        directory: await checked(request.referencesDirectories),
      }
      await bindings.put(
        request.uris.map((uri) => bindings.keyOfUri(uri, asset.qualifiers)),
        {
          digest: checkedDigest(request.digest),
          isPushed: true,
          atMs: Date.now(),
          expiresMs: setMs(request.expireAt),
        },
        references,
      )
      return {}
    },
  })

  return [
    fetch('FetchBlob', 'blob'),
    fetch('FetchDirectory', 'directory'),
    push('PushBlob', 'blob'),
    push('PushDirectory', 'directory'),
  ]
}

async function checked(messages: readonly DigestMessage[]): Promise<Digest[]> {
  const digests: Digest[] = []
  for await (const run of pacedRuns(messages, 1000)) digests.push(...run.map(checkedDigest))
  return digests
}
