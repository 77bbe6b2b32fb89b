import { createHash } from 'node:crypto'
import { DeleteObjectsCommand } from '@aws-sdk/client-s3'
import type { Patience } from '../driver/connection.js'
import type { Bucket } from './bucket.js'

const TIMEOUT_MS = 60_000
const MS_PER_OBJECT = 8

/** Deletes up to 1,000 objects. Resolves to those that S3 kept, each with its reason. */
export async function deleteInOneBatch(bucket: Bucket, names: string[], patience?: Patience) {
  const Delete = { Objects: names.map((Key) => ({ Key })), Quiet: true }
  const command = new DeleteObjectsCommand({ Bucket: bucket.name, Delete })
  // The SDK sends a CRC32, and some servers insist on MD5.
  command.middlewareStack.add(
    (next) => (args) => {
      const { headers, body } = args.request as { headers: Record<string, string>; body: string }
      headers['content-md5'] = createHash('md5').update(body).digest('base64')
      return next(args)
    },
    { step: 'build' },
  )
  const { Errors = [] } = await bucket.connection.send(command, {
    ...patience,
    timeoutMs: TIMEOUT_MS,
    workMs: names.length * MS_PER_OBJECT,
  })
  const kept = Errors.filter(({ Code }) => Code !== 'NoSuchKey')
  return new Map(kept.map(({ Key = '', Code = 'unknown' }) => [Key, Code]))
}
