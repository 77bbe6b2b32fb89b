/** The requests that make an object. Each resolves to its generation. */
import type { Patience } from '../driver/connection.js'
import { type Condition, REPLACED } from '../object-store.js'
import type { GcsConnection } from './gcs-connection.js'

const contentType = 'application/octet-stream'

export function preconditionOf(condition: Condition | undefined) {
  if (!condition) return {}
  if ('ifAbsent' in condition) return { ifGenerationMatch: 0 }
  // GCS takes only a number, and no object has this one.
  return { ifGenerationMatch: condition.ifVersion === REPLACED ? 1 : condition.ifVersion }
}

export function write(
  connection: GcsConnection,
  name: string,
  bytes: Buffer,
  condition: Condition | undefined,
  patience: Patience,
): Promise<string> {
  return connection.onBucket(
    'WriteObject',
    async (bucket) => {
      const file = bucket.file(name)
      await file.save(bytes, {
        resumable: false,
        // Our records carry their own checksums.
        validation: false,
        // Google caches the objects of a public bucket for an hour.
        metadata: { contentType, cacheControl: 'no-store' },
        preconditionOpts: preconditionOf(condition),
      })
      return String(file.metadata.generation)
    },
    patience,
  )
}

export function compose(
  connection: GcsConnection,
  name: string,
  sources: string[],
  condition: Condition | undefined,
  patience: Patience,
): Promise<string> {
  return connection.onBucket(
    'ComposeObject',
    async (bucket) => {
      const target = bucket.file(name)
      target.metadata.contentType = contentType
      const [, made] = await bucket.combine(sources, target, preconditionOf(condition))
      return (made as { generation: string }).generation
    },
    patience,
  )
}
