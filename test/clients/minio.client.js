// The real S3 server of every CI run. The others are in *.s3.js.
import t from 'tap'
import { checkRealServer } from '../store/bucket/s3/real-server.js'
import { needs } from '../support/tools.js'

t.test('on MinIO', needs('minio'), (t) => checkRealServer(t, 'minio', { takesReplicas: true }))
