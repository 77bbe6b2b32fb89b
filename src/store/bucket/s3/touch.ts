import { Readable } from 'node:stream'
import { CopyObjectCommand, PutObjectCommand } from '@aws-sdk/client-s3'
import { retrying } from '../../../net/retry.js'
import { transferMs } from '../driver/connection.js'
import { undefinedIfRefused } from '../driver/failure.js'
import { type ObjectFacts, type Outcome, readObject } from '../object-store.js'
import type { Bucket } from './bucket.js'
import { conditionHeaders, etagIn, unquoted } from './dialect.js'
import { ownSource, touchInParts } from './multipart.js'
import { S3Failure } from './s3-failure.js'

/** For a single copy or put. */
const MAX_OBJECT_BYTES = 5e9
const MAX_BUFFERED_BYTES = 1024 * 1024
const STREAM_RETRIES = {
  attempts: 3,
  firstPauseMs: 0,
  maxWaitMs: 0,
  when: (error: unknown) => error instanceof S3Failure && error.isPassing,
}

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
): Outcome {
  if (facts.bytes > MAX_OBJECT_BYTES) return touchInParts(bucket, name, facts)
  return byRewriting ? rewrite(bucket, name, facts) : copyOntoItself(bucket, name, facts)
}

function copyOntoItself(bucket: Bucket, Key: string, { version, bytes }: ObjectFacts) {
  const { connection, dialect } = bucket
  const command = new CopyObjectCommand({
    ...bucket.target(Key),
    MetadataDirective: 'REPLACE',
    // Some servers refuse a copy onto itself that brings no metadata.
    Metadata: { touched: '1' },
    // Both, so that the copy cannot undo an overwrite or a purge that happens while it runs.
    ...ownSource(bucket, Key, version),
    IfMatch: dialect.copy.onTarget ? etagIn(dialect.copy, version) : undefined,
  })
  const patience = { workMs: transferMs(bytes / 10) }
  // Where we keep the order of changes ourselves, a copy has nothing to race with.
  return bucket.change(Key, undefined, async () => {
    const output = await connection.send(command, patience).catch(undefinedIfRefused)
    return output && (unquoted(output.CopyObjectResult?.ETag) || version)
  })
}

async function rewrite(bucket: Bucket, name: string, facts: ObjectFacts) {
  if (facts.bytes > MAX_BUFFERED_BYTES)
    return retrying(STREAM_RETRIES, () => streamDownAndUp(bucket, name, facts))
  const object = await readObject(bucket, name, facts.bytes)
  const isSame = object?.version === facts.version
  return isSame ? bucket.put(name, object.content, { ifVersion: facts.version }) : undefined
}

async function streamDownAndUp(bucket: Bucket, Key: string, { version, bytes }: ObjectFacts) {
  const object = await bucket.get(Key)
  try {
    if (object?.version !== version) return undefined
    const Body = Readable.from(object.body.rest(), { objectMode: false })
    // The SDK does not notice a body that fails, and would wait for its deadline.
    const broken = new AbortController()
    Body.on('error', () => broken.abort())
    const patience = { workMs: transferMs(bytes), signal: broken.signal, maxAttempts: 1 }
    const input = { ...bucket.target(Key), Body, ContentLength: bytes }
    const output = await bucket.change(Key, { ifVersion: version }, (condition) => {
      const headers = conditionHeaders(bucket.dialect, condition)
      const command = new PutObjectCommand({ ...input, ...headers })
      return bucket.connection.send(command, patience).catch(undefinedIfRefused)
    })
    return output && unquoted(output.ETag)
  } finally {
    object?.body.close()
  }
}
