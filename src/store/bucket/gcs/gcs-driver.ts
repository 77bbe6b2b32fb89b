import { randomUUID } from 'node:crypto'
import type { GetFilesOptions } from '@google-cloud/storage'
import type { Patience } from '../driver/connection.js'
import { resumingDownload } from '../driver/download.js'
import { Driver } from '../driver/driver.js'
import { undefinedIfMissing, undefinedIfRefused } from '../driver/failure.js'
import type { Parts } from '../driver/parted-upload.js'
import { runStandardTrial } from '../driver/standard-trial.js'
import type { Condition, Fitness, ObjectFacts, Outcome, Page } from '../object-store.js'
import { Composition, sweepParts } from './composition.js'
import { GcsConnection, type GcsOptions } from './gcs-connection.js'
import { GcsFailure } from './gcs-failure.js'
import { gcsWording } from './gcs-wording.js'
import { Reads } from './reads.js'
import { preconditionOf, write } from './writes.js'

interface Listing {
  items?: { name: string; size: string; updated: string }[]
  nextPageToken?: string
}

/** For Google Cloud Storage. A version is a generation, which a touch keeps. */
export class GcsDriver extends Driver {
  declare readonly connection: GcsConnection
  readonly title = 'GCS'
  readonly #reads: Reads

  constructor(options: GcsOptions) {
    const connection = new GcsConnection(options)
    super(connection)
    this.#reads = new Reads(connection)
  }

  async check(): Promise<Fitness> {
    const lists = (options: GetFilesOptions): Promise<boolean> =>
      this.#list(options).then(
        ({ items = [] }) => items.length > 0,
        // Without soft delete, a listing of what it keeps is refused.
        (error) => !(error instanceof GcsFailure && error.status === 400) && Promise.reject(error),
      )
    await runStandardTrial(this, {
      ...gcsWording(this.connection),
      async keeperOf(prefix) {
        if (await lists({ prefix, softDeleted: true })) return 'soft delete'
        return (await lists({ prefix, versions: true })) ? 'versioning' : undefined
      },
    })
    return { takesReplicas: true }
  }

  get(name: string, firstBytes?: number) {
    const fetch = this.#reads.fetch.bind(this.#reads, name)
    return resumingDownload(this.connection, 'ReadObject', fetch, firstBytes)
  }

  async startParts(name: string): Promise<Parts> {
    return new Composition(this, name)
  }

  /** Any change to the metadata moves `updated`. */
  touch(name: string, { version }: ObjectFacts): Outcome {
    const options = { ...preconditionOf({ ifVersion: version }), projection: 'noAcl' }
    return this.change(name, undefined, async () => {
      await this.connection.onBucket('UpdateObject', (bucket) =>
        bucket.file(name).setMetadata({ metadata: { touch: randomUUID() } }, { ...options }),
      )
      return version
    }).catch(undefinedIfRefused)
  }

  deleteOnce(name: string, patience?: Patience): Promise<unknown> {
    return this.change(name, undefined, () =>
      this.connection
        .onBucket('DeleteObject', (bucket) => bucket.file(name).delete(), patience)
        .catch(undefinedIfMissing),
    )
  }

  /** A page's `start` is its first name. */
  async *pages(prefix: string, startOffset?: string, signal?: AbortSignal): AsyncGenerator<Page> {
    let pageToken: string | undefined
    do {
      const page = await this.#list({ prefix, startOffset, pageToken }, signal)
      const objects = (page.items ?? []).map(({ name, size, updated }) => ({
        name,
        bytes: Number(size),
        modifiedMs: Date.parse(updated),
      }))
      yield { objects, start: objects[0]?.name ?? startOffset }
      pageToken = page.nextPageToken
    } while (pageToken)
  }

  sweep(): Promise<void> {
    return sweepParts(this)
  }

  protected putOnce(
    name: string,
    bytes: Buffer,
    condition: Condition | undefined,
    patience: Patience,
  ): Promise<string> {
    return write(this.connection, name, bytes, condition, patience)
  }

  #list(options: GetFilesOptions, signal?: AbortSignal): Promise<Listing> {
    const query = { autoPaginate: false, fields: 'items(name,size,updated),nextPageToken' }
    return this.connection.onBucket(
      'ListObjects',
      async (bucket) => (await bucket.getFiles({ ...options, ...query }))[2] as Listing,
      { signal },
    )
  }
}
