import { Multipart } from '../../dist/store/bucket/s3/multipart.js'
import { listUploads, UploadSweep } from '../../dist/store/bucket/s3/upload-sweep.js'
import { keyOf } from './stores.js'

/** Abandons an upload, and counts it after a sweep now and after one that comes two days later. */
export async function uploadsLeftBySweeps(bucket) {
  const name = bucket.names.entry(keyOf('abandoned'))
  await (await Multipart.start(bucket, name)).send(1, Buffer.alloc(100))
  const { connection } = bucket
  const nowMs = connection.nowMs()
  const counts = []
  for (const laterMs of [0, 2 * 86_400_000]) {
    connection.nowMs = () => nowMs + laterMs
    await new UploadSweep(bucket).run()
    let count = 0
    for await (const { Key } of listUploads(bucket, undefined)) if (Key === name) count++
    counts.push(count)
  }
  delete connection.nowMs
  return counts
}
