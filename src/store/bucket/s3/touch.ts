import { Readable } from 'node:stream'
import { CopyObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3'
import type { Bucket, ObjectFacts } from './bucket.js'
import { transferMs } from './connection.js'
import { etagIn, unquoted } from './dialect.js'
import { copySource, touchInParts } from './multipart.js'
import { S3Failure, undefinedIfRefused } from './s3-failure.js'

/** For a single copy or put. */
const MAX_OBJECT_BYTES = 5e9
const MAX_BUFFERED_BYTES = 1024 * 1024
const STREAM_TRIES = 3

/**
 * Renews an object's LastModified. Resolves to its ETag, or to undefined if it has changed or gone.
 *
 * On a server that ignores a copy's conditions, a copy can bring back a value that was overwritten
 * meanwhile. `byRewriting` sends the bytes again with a conditional put instead.
 */
export function touchObject(
  bucket: Bucket,
  name: string,
  facts: ObjectFacts,
  byRewriting: boolean,
): Promise<string | undefined> {
  if (facts.bytes > MAX_OBJECT_BYTES) return touchInParts(bucket, name, facts)
  return byRewriting ? rewrite(bucket, name, facts) : copyOntoItself(bucket, name, facts)
}

function copyOntoItself(bucket: Bucket, Key: string, { etag, bytes }: ObjectFacts) {
  const { connection, dialect } = bucket
  const { onSource, onTarget } = dialect.copy
  const command = new CopyObjectCommand({
    Bucket: bucket.name,
    Key,
    CopySource: copySource(bucket, Key),
    MetadataDirective: 'REPLACE',
    // Some servers refuse a copy onto itself that brings no metadata.
    Metadata: { touched: '1' },
    // Both, so that the copy cannot undo an overwrite or a purge that happens while it runs.
    CopySourceIfMatch: onSource ? etagIn(dialect.copy, etag) : undefined,
    IfMatch: onTarget ? etagIn(dialect.copy, etag) : undefined,
    ...connection.options.encryption,
  })
  const patience = { workMs: transferMs(bytes / 10) }
  // Where we keep the order of changes ourselves, a copy has nothing to race with.
  return bucket.change(Key, undefined, async () => {
    const output = await connection.send(command, patience).catch(undefinedIfRefused)
    return output && (unquoted(output.CopyObjectResult?.ETag) || etag)
  })
}

async function rewrite(bucket: Bucket, name: string, facts: ObjectFacts) {
  if (facts.bytes <= MAX_BUFFERED_BYTES) {
    const object = await bucket.read(name, facts.bytes)
    const isSame = object?.etag === facts.etag
    return isSame ? bucket.put(name, object.content, { ifEtag: facts.etag }) : undefined
  }
  for (let tries = 1; ; tries++) {
    try {
      return await streamDownAndUp(bucket, name, facts)
    } catch (error) {
      if (!(error instanceof S3Failure && error.isPassing) || tries === STREAM_TRIES) throw error
    }
  }
}

async function streamDownAndUp(bucket: Bucket, Key: string, { etag, bytes }: ObjectFacts) {
  const { connection } = bucket
  const object = await bucket.get(Key)
  try {
    if (object?.etag !== etag) return undefined
    const Body = Readable.from(object.body.rest(), { objectMode: false })
    // The SDK does not notice a body that fails, and would wait for its deadline.
    const broken = new AbortController()
    Body.on('error', () => broken.abort())
    const patience = { workMs: transferMs(bytes), signal: broken.signal, maxAttempts: 1 }
    const { encryption } = connection.options
    const input = { Bucket: bucket.name, Key, Body, ContentLength: bytes, ...encryption }
    const output = await bucket.change(Key, { ifEtag: etag }, (headers) => {
      const command = new PutObjectCommand({ ...input, ...headers })
      return connection.send(command, patience).catch(undefinedIfRefused)
    })
    return output && unquoted(output.ETag)
  } finally {
    object?.body.close()
  }
}
