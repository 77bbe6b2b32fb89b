import { ADMIN, purge, writer } from './api.js'
import { assetClient, sriOf, startOrigin } from './assets.js'
import { KIB, seeded, sha256 } from './data.js'
import { startServer } from './servers.js'

const reader = (name, namespaces) => ({ name, token: name, scopes: ['read'], namespaces })
const tokens = [
  ...[ADMIN, writer('ci'), reader('dev', ['main']), reader('all', ['*']), reader('pr', ['pr/*'])],
  { name: 'sender', token: 'sender', scopes: ['read', 'write-blobs'] },
]

/** A server of 32 MiB that may download from an origin of its own. Each token is its name. */
export async function startShared(t, settings = {}) {
  const origin = await startOrigin(t)
  const server = await startServer(t, {
    grpc: { listen: '127.0.0.1:0' },
    auth: { tokens },
    ...settings,
    assets: { allow: [`${origin.url}/*`], ...settings.assets },
    storage: { max_size: '32MiB', ...settings.storage },
  })
  const clients = new Map()
  const clientOf = (token, namespace = 'main') => {
    const id = `${token} ${namespace}`
    if (!clients.has(id)) clients.set(id, assetClient(t, server, token, namespace))
    return clients.get(id)
  }
  return {
    server,
    origin,
    clientOf,

    /** `claimed` is the content that the checksum is of. */
    fetch(bytes, { token = 'dev', namespace, algorithm, claimed = bytes, isChunked } = {}) {
      const path = `/${sha256(bytes)}`
      origin.files[path] = isChunked
        ? (response) => response.write(bytes, () => response.end())
        : bytes
      const qualifiers = { 'checksum.sri': sriOf(claimed, algorithm) }
      return clientOf(token, namespace).fetch(origin.url + path, qualifiers)
    },

    read: (bytes, token = 'dev', namespace = 'main') =>
      clientOf(token, namespace).grpc.read(`${namespace}/blobs/${sha256(bytes)}/${bytes.length}`),

    /** Has `ci` write so many entries to main. */
    async fill(count, { bytes = 200 * KIB, first = 0 } = {}) {
      for (let id = first; id < first + count; id++)
        await server.as('ci').upload(seeded(id, bytes), '/main')
    },

    /** Counts entries without using them. */
    count: (conditions) => purge(server.as(ADMIN.token), { ...conditions, dryRun: true }),
  }
}
