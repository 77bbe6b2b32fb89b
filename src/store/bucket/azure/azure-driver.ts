import type { Readable } from 'node:stream'
import type { ContainerListBlobsOptions } from '@azure/storage-blob'
import type { Patience } from '../driver/connection.js'
import { type Piece, type Range, resumingDownload } from '../driver/download.js'
import { Driver } from '../driver/driver.js'
import { undefinedIfMissing, undefinedIfRefused } from '../driver/failure.js'
import type { Parts } from '../driver/parted-upload.js'
import { runStandardTrial } from '../driver/standard-trial.js'
import type { Condition, Fitness, ObjectFacts, Outcome, Page } from '../object-store.js'
import { AzureConnection, type AzureOptions, credentialOf } from './azure-connection.js'
import { azureWording } from './azure-wording.js'
import { Blocks } from './blocks.js'
import {
  contentIdOf,
  currentVersion,
  despiteTouches,
  newMetadata,
  versionFrom,
} from './versions.js'

/** Azure would give 5,000, whose XML would hold up other requests. */
const PAGE_OBJECTS = 1000

/** For Azure Blob Storage. */
export class AzureDriver extends Driver {
  declare readonly connection: AzureConnection
  readonly title = 'Azure'
  /** Only with versioning does Azure answer a write with a version's id. */
  #hasSeenVersions = false

  static async create(options: AzureOptions): Promise<AzureDriver> {
    return new AzureDriver(new AzureConnection(options, await credentialOf(options)))
  }

  async check(): Promise<Fitness> {
    await runStandardTrial(this, {
      ...azureWording(this.connection),
      keeperOf: async (prefix) => {
        if (this.#hasSeenVersions) return 'versioning'
        const { segment } = await this.#list({ prefix, includeDeleted: true })
        return segment.blobItems.length > 0 ? 'soft delete' : undefined
      },
    })
    return { takesReplicas: true }
  }

  get(name: string, firstBytes?: number) {
    const fetch = async (range: Range | undefined): Promise<Piece> => {
      const count = range && range[1] - range[0] + 1
      const found = await this.connection.onBlob('GetBlob', name, async (blob, abortSignal) => {
        const answer = await blob.download(range?.[0], count, { abortSignal, maxRetryRequests: 0 })
        // Nobody reads the body of an attempt that was overtaken.
        answer.readableStreamBody?.on('error', () => {})
        return answer
      })
      const version = versionFrom(found.metadata, found.etag)
      return {
        body: found.readableStreamBody as Readable,
        bodyBytes: found.contentLength ?? 0,
        contentRange: found.contentRange,
        modifiedMs: found.lastModified?.getTime() ?? 0,
        version,
        contentId: contentIdOf(version),
      }
    }
    return resumingDownload(this.connection, 'GetBlob', fetch, firstBytes)
  }

  async startParts(name: string): Promise<Parts> {
    return new Blocks(this.connection, name, await currentVersion(this.connection, name))
  }

  /** Unlike new metadata, new properties keep the write's id, and versioning makes no copy for them. */
  touch(name: string, { version }: ObjectFacts): Outcome {
    const { connection } = this
    const properties = { blobContentType: 'application/octet-stream' }
    return this.change(name, { ifVersion: version }, async (condition) => {
      const { etag } = await despiteTouches(connection, name, condition, (conditions) =>
        connection.onBlob('SetBlobProperties', name, (blob, abortSignal) =>
          blob.setHTTPHeaders(properties, { conditions, abortSignal }),
        ),
      )
      return versionFrom({ write: contentIdOf(version) }, etag)
    }).catch(undefinedIfRefused)
  }

  deleteOnce(name: string, patience?: Patience): Promise<unknown> {
    return this.change(name, undefined, () =>
      this.connection
        .onBlob('DeleteBlob', name, (blob, abortSignal) => blob.delete({ abortSignal }), patience)
        .catch(undefinedIfMissing),
    )
  }

  /** A page's `start` is its marker. */
  async *pages(prefix: string, start?: string, signal?: AbortSignal): AsyncGenerator<Page> {
    do {
      const { segment, continuationToken } = await this.#list({ prefix }, start, signal)
      const objects = segment.blobItems.map(({ name, properties }) => ({
        name,
        bytes: properties.contentLength ?? 0,
        modifiedMs: properties.lastModified.getTime(),
      }))
      yield { objects, start }
      start = continuationToken
    } while (start)
  }

  /** Azure removes abandoned blocks itself. */
  async sweep(): Promise<void> {}

  protected async putOnce(
    name: string,
    bytes: Buffer,
    condition: Condition | undefined,
    patience: Patience,
  ): Promise<string> {
    const metadata = newMetadata()
    const stored = await despiteTouches(this.connection, name, condition, (conditions) =>
      this.connection.onBlob(
        'PutBlob',
        name,
        (blob, abortSignal) =>
          blob.upload(bytes, bytes.length, { metadata, conditions, abortSignal }),
        patience,
      ),
    )
    this.#hasSeenVersions ||= stored.versionId !== undefined
    return versionFrom(metadata, stored.etag)
  }

  #list(options: ContainerListBlobsOptions, continuationToken?: string, signal?: AbortSignal) {
    const page = { continuationToken, maxPageSize: PAGE_OBJECTS }
    return this.connection.onContainer(
      'ListBlobs',
      async (container, abortSignal) => {
        const pages = container.listBlobsFlat({ ...options, abortSignal }).byPage(page)
        for await (const first of pages) return first
        throw new Error('the listing has no page')
      },
      { signal },
    )
  }
}
