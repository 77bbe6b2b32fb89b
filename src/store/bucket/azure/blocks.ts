import type { Patience } from '../driver/connection.js'
import type { Parts } from '../driver/parted-upload.js'
import { type Condition, REPLACED } from '../object-store.js'
import type { AzureConnection } from './azure-connection.js'
import { AzureFailure } from './azure-failure.js'
import {
  contentIdOf,
  currentVersion,
  despiteTouches,
  newMetadata,
  versionFrom,
} from './versions.js'

/** An upload as blocks. Azure itself removes those that are not committed, after a week. */
export class Blocks implements Parts {
  readonly #metadata = newMetadata()
  readonly #ids: string[] = []

  /** `earlier` is the blob's version before the first block. */
  constructor(
    private readonly connection: AzureConnection,
    private readonly name: string,
    private readonly earlier: string | undefined,
  ) {}

  async send(number: number, bytes: Buffer, patience: Patience): Promise<void> {
    // All ids of a blob must be of one length, and those of a rival upload must differ from ours.
    const id = btoa(this.#metadata.write + String(number).padStart(6, '0'))
    this.#ids[number - 1] = id
    await this.connection.onBlob(
      'PutBlock',
      this.name,
      (blob, abortSignal) => blob.stageBlock(id, bytes, bytes.length, { abortSignal }),
      patience,
    )
  }

  async join(condition: Condition | undefined, patience: Patience): Promise<string> {
    const { connection, name } = this
    const metadata = this.#metadata
    try {
      const { etag } = await despiteTouches(connection, name, condition, (conditions) =>
        connection.onBlob(
          'PutBlockList',
          name,
          (blob, abortSignal) =>
            blob.commitBlockList(this.#ids, { metadata, conditions, abortSignal }),
          patience,
        ),
      )
      return versionFrom(metadata, etag)
    } catch (error) {
      if (!(error instanceof AzureFailure && error.fault === 'InvalidBlockList')) throw error
      // Any write or delete of the blob discards our blocks. That change counts as the later one.
      const now = await currentVersion(connection, name)
      if (!now || contentIdOf(now) === contentIdOf(this.earlier ?? '')) throw error
      if (!condition) return REPLACED
      const refusal = Object.assign(new Error('a rival was quicker'), { code: 'ConditionNotMet' })
      throw new AzureFailure('PutBlockList', refusal)
    }
  }

  async drop(): Promise<void> {}
}
