// MinIO is in minio.client.js, and Ceph in ceph.s3.js.
import t from 'tap'
import { checkRealServer } from '../store/bucket/s3/real-server.js'
import { isInstalled } from '../support/tools.js'

t.jobs = 2

for (const [program, takesReplicas] of Object.entries({ weed: true, garage: false })) {
  // Debian has neither.
  t.test(`on ${program}`, { skip: !isInstalled(program) && `needs ${program}` }, (t) =>
    checkRealServer(t, program, { takesReplicas }),
  )
}
