/** Every protocol that the server speaks. A new one is a file or a folder here, and a line below. */

import type { GrpcProtocol } from '../routing/grpc/protocol.js'
import type { RouteGroup } from '../routing/http/route-group.js'
import { bazelHttp } from './bazel-http.js'
import { blobBatches } from './blob-batches.js'
import { blobChunks } from './blob-chunks.js'
import { kv } from './kv.js'
import { nx } from './nx.js'
import { turborepo } from './turborepo.js'

interface Listed {
  /** On the dashboard. */
  title: string
  http?: RouteGroup[]
  /** It is loaded only where the gRPC port is in use. */
  grpc?(): Promise<GrpcProtocol>
}

/** By the label that its routes give for the metrics and the history. */
export const PROTOCOLS: Record<string, Listed> = {
  http: { title: 'HTTP (/ac, /cas)', http: [bazelHttp, blobBatches, blobChunks] },
  grpc: { title: 'gRPC', grpc: async () => (await import('./reapi/index.js')).reapi },
  kv: { title: 'Key-value (/kv)', http: [kv] },
  turborepo: { title: 'Turborepo', http: [turborepo] },
  nx: { title: 'Nx', http: [nx] },
  xcode: { title: 'Xcode' }, // It has a socket of its own: server/xcode-listener.ts.
  assets: {
    title: 'Remote Asset API',
    grpc: async () => (await import('./assets/index.js')).assets,
  },
}

export const HTTP_PROTOCOLS = Object.values(PROTOCOLS).flatMap(({ http = [] }) => http)
export const GRPC_PROTOCOLS = Object.values(PROTOCOLS).flatMap(({ grpc }) => grpc ?? [])
