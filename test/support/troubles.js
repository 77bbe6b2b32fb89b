// Servers that cannot do their job. Each has both ports, and the tokens of TOKEN_ENV.
import { eventually } from './data.js'
import { s3Error, s3Variables, startS3 } from './s3.js'
import { spawnServer } from './servers.js'
import { TOKEN_ENV, WRITE_TOKEN } from './tools.js'
import { smallVolume } from './volume.js'

const ENV = { ...TOKEN_ENV, ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0' }

/** No test is ever given a port below 1024. */
export const stopped = () => ({ url: 'http://127.0.0.1:999', grpcUrl: 'grpc://127.0.0.1:999' })

export async function onFullDisk(t) {
  const volume = await smallVolume(t, '32m')
  const server = await volume.serve(ENV)
  await eventually('it has no room', async () => {
    await volume.shell('cat /dev/zero >>$0/ballast || true')
    return (await server.as(WRITE_TOKEN).put('/kv/a', 'a')).status === 507
  })
  return server
}

export async function withoutBucket(t) {
  const s3 = await startS3(t)
  const server = await spawnServer(t, { env: { ...ENV, ...s3.env, ...s3Variables(s3.settings) } })
  s3.intercept = () => s3Error(500, 'InternalError')
  await eventually('it has noticed', async () => (await server.metric('s3_up')) === 0, 60_000)
  return server
}
