/**
 * A touch changes a blob's ETag. So each write also puts an id of its own into the metadata, and a
 * version is that id with the ETag. A condition holds for as long as the id is the same.
 */
import { randomUUID } from 'node:crypto'
import { CacheError } from '../../../errors.js'
import { undefinedIfMissing } from '../driver/failure.js'
import type { Condition } from '../object-store.js'
import type { AzureConnection } from './azure-connection.js'
import { AzureFailure } from './azure-failure.js'

type Metadata = { write?: string }
export type Conditions = { ifMatch?: string; ifNoneMatch?: string }

/** Each replica touches an object at most every other second. */
const MAX_TOUCHES = 8

export function newMetadata(): Required<Metadata> {
  return { write: randomUUID() }
}

export function versionFrom(metadata: Metadata | undefined, etag = ''): string {
  // A blob that was copied in from elsewhere has no id.
  return `${metadata?.write ?? etag} ${etag}`
}

export function contentIdOf(version: string): string {
  return version.slice(0, version.lastIndexOf(' '))
}

/** Undefined if there is no such blob. */
export async function currentVersion(connection: AzureConnection, name: string) {
  const found = await connection
    .onBlob('GetBlobProperties', name, (blob, abortSignal) => blob.getProperties({ abortSignal }))
    .catch(undefinedIfMissing)
  return found && versionFrom(found.metadata, found.etag)
}

/** Sends a request on a condition, and again if only a touch has stood against that. */
export async function despiteTouches<Output>(
  connection: AzureConnection,
  name: string,
  condition: Condition | undefined,
  send: (conditions: Conditions) => Promise<Output>,
): Promise<Output> {
  if (!condition) return send({})
  if ('ifAbsent' in condition) return send({ ifNoneMatch: '*' })
  let version = condition.ifVersion
  for (let touches = 0; touches < MAX_TOUCHES; touches++) {
    try {
      return await send({ ifMatch: version.slice(version.lastIndexOf(' ') + 1) })
    } catch (error) {
      if (!(error instanceof AzureFailure && error.isRefusedByCondition)) throw error
      const now = await currentVersion(connection, name)
      if (!now || now === version || contentIdOf(now) !== contentIdOf(version)) throw error
      version = now
    }
  }
  throw new CacheError('unavailable', 'too many replicas are using this entry at once')
}
