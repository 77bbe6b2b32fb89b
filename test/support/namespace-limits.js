import { inLanes, seeded, tempDir } from './data.js'

/** For each backend, a function that gives the [storage] table of an empty store. */
export const backendsWith = (s3) => ({
  disk: async () => ({ dir: tempDir(), max_size: '16MiB' }),
  memory: async () => ({ backend: 'memory', max_size: '16MiB' }),
  s3: async () => ({ backend: 's3', s3: { ...(await s3.newBucket()), max_size: '16MiB' } }),
})

export const QUOTA = [{ match: 'pr/*', max_size: '25%' }]

/** Stores values under numbers, and resolves to their paths. */
export async function write(server, count, bytes, namespaceOf) {
  const paths = Array.from({ length: count }, (_, n) => `/${namespaceOf(n)}/kv/${bytes}-${n}`)
  await inLanes(4, count, async (n) => {
    const { status, text } = await server.put(paths[n], seeded(paths[n], bytes))
    if (status !== 200) throw new Error(text)
  })
  return paths
}

export async function present(server, paths) {
  const answers = await Promise.all(paths.map((path) => server.get(path)))
  return answers.filter(({ status }) => status === 200).length
}

export const isWithin = async (server, bytes) =>
  (await server.metric('evictions_total')) > 0 &&
  (await server.metric('namespace_stored_bytes', { match: 'pr/*' })) <= bytes
