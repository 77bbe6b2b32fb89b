import { ByteStream } from '../../proto/generated/bytestream.js'
import {
  ActionCache,
  Capabilities,
  ContentAddressableStorage,
} from '../../proto/generated/remote-execution.js'
import type { GrpcProtocol } from '../../routing/grpc/protocol.js'
import { actionCacheMethods } from './action-cache.js'
import { batchMethods } from './batch.js'
import { byteStreamMethods } from './bytestream.js'
import { capabilityMethods } from './capabilities.js'
import { casMethods } from './cas.js'
import { chunkMethods } from './chunks.js'
import { guardingLostChunks } from './lost-chunks.js'

const GROUPS = [
  capabilityMethods,
  actionCacheMethods,
  casMethods,
  chunkMethods,
  batchMethods,
  byteStreamMethods,
]

/** The cache services of the Remote Execution API. */
export const reapi: GrpcProtocol = {
  definitions: [Capabilities, ActionCache, ContentAddressableStorage, ByteStream],
  methods: (services) =>
    GROUPS.flatMap((methodsOf) => methodsOf(services)).map((one) =>
      guardingLostChunks(one, services),
    ),
}
