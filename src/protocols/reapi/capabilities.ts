import { AVERAGE_CHUNK_BYTES } from '../../cache/chunks/limits.js'
import { DIGEST_FUNCTION_NUMBERS } from '../../content/reapi.js'
import {
  AbsoluteSymlinks,
  Capabilities,
  Compressor,
} from '../../proto/generated/remote-execution.js'
import { type Method, method } from '../../routing/grpc/call.js'
import type { Services } from '../../routing/services.js'
import { admit } from './arguments.js'
import { ADVERTISED_BATCH_BYTES } from './batch.js'

export function capabilityMethods({ config, cache }: Services): Method[] {
  // SHA-256 first, since some clients take the first that is offered.
  const digestFunctions = config.storage.digests.map((name) => DIGEST_FUNCTION_NUMBERS[name]).sort()
  return [
    method(Capabilities.GetCapabilities, {
      access: 'any',
      kind: 'ac',
      async handle(request, call) {
        const { caller } = admit(call, request, config)
        return {
          cacheCapabilities: {
            digestFunctions,
            actionCacheUpdateCapabilities: { updateEnabled: call.may('write', caller.namespace) },
            maxBatchTotalSizeBytes: ADVERTISED_BATCH_BYTES,
            maxCasBlobSizeBytes: cache.blobs.maxBytesIn(caller.namespace),
            symlinkAbsolutePathStrategy: AbsoluteSymlinks.ALLOWED,
            supportedCompressors: [Compressor.ZSTD],
            supportedBatchUpdateCompressors: [Compressor.ZSTD],
            splitBlobSupport: true,
            spliceBlobSupport: true,
            fastCdc2020Params: { avgChunkSizeBytes: AVERAGE_CHUNK_BYTES },
          },
          lowApiVersion: { major: 2 },
          highApiVersion: { major: 2, minor: 3 },
        }
      },
    }),
  ]
}
