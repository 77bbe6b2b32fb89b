import t from 'tap'
import { checkPurgeByWriter, PURGE_TOKENS } from '../../admin/by-writer.js'
import { ADMIN, purge } from '../../support/api.js'
import { s3Error, startS3 } from '../../support/s3.js'
import { startServer } from '../../support/servers.js'

const auth = { tokens: PURGE_TOKENS }

t.test('a purge by writer holds on two replicas, and one that fails says so', async (t) => {
  const s3 = await startS3(t)
  const start = () => startServer(t, { auth, storage: { backend: 's3', s3: s3.settings } })
  const replicas = [await start(), await start()]
  await checkPurgeByWriter(t, replicas)
  s3.intercept = ({ operation }) => operation === 'DeleteObject' && s3Error(403, 'AccessDenied')
  t.match(await purge(replicas[0].as(ADMIN.token), { writer: 'ci' }), {
    state: 'failed',
    error: /DeleteObject failed \(AccessDenied\)/,
  })
  await Promise.all(replicas.map((replica) => replica.close()))
})
