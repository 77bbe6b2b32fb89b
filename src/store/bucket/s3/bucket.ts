import type { Readable } from 'node:stream'
import {
  DeleteObjectCommand,
  GetObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
} from '@aws-sdk/client-s3'
import type { Patience } from '../driver/connection.js'
import { type Piece, type Range, resumingDownload } from '../driver/download.js'
import { CHANGE_TRIES, Driver } from '../driver/driver.js'
import { undefinedIfMissing } from '../driver/failure.js'
import { type Condition, type Outcome, type Page, versionOf } from '../object-store.js'
import { conditionHeaders, Dialect, unquoted } from './dialect.js'
import { S3Connection, type S3Options } from './s3-connection.js'

/** The requests on whole objects. A version is an ETag without its quotes. */
export abstract class Bucket extends Driver {
  declare readonly connection: S3Connection
  readonly name: string
  readonly dialect = new Dialect()

  constructor(options: S3Options) {
    super(new S3Connection(options))
    this.name = options.bucket
  }

  get(Key: string, firstBytes?: number) {
    const fetch = async (range: Range | undefined): Promise<Piece> => {
      const Range = range && `bytes=${range.join('-')}`
      const command = new GetObjectCommand({ Bucket: this.name, Key, Range })
      const output = await this.connection.send(command)
      return {
        body: output.Body as Readable,
        bodyBytes: output.ContentLength ?? 0,
        contentRange: output.ContentRange,
        modifiedMs: output.LastModified?.getTime() ?? 0,
        version: unquoted(output.ETag),
        contentId: unquoted(output.ETag),
      }
    }
    return resumingDownload(this.connection, 'GetObject', fetch, firstBytes)
  }

  /** The input that every request which makes an object has. */
  target(Key: string) {
    return { Bucket: this.name, Key, ...this.connection.options.encryption }
  }

  /** On a server without conditions we check them ourselves, and call `send` only if they hold. */
  override change<Result>(
    Key: string,
    condition: Condition | undefined,
    send: (condition: Condition | undefined) => Promise<Result>,
  ): Promise<Result | undefined> {
    if (this.dialect.hasConditions) return super.change(Key, condition, send)
    const wanted = condition && 'ifVersion' in condition ? condition.ifVersion : undefined
    return this.pacer.run(Key, async () =>
      !condition || (await versionOf(this, Key)) === wanted ? send(undefined) : undefined,
    )
  }

  override overwrite(Key: string, Body: Buffer): Outcome {
    if (!this.dialect.hasConditions) return this.put(Key, Body)
    return this.#untilItHolds(Key, () => super.overwrite(Key, Body))
  }

  override async delete(Key: string): Promise<void> {
    await this.#untilItHolds(Key, () => super.delete(Key).then(() => undefined))
  }

  /** Resolves to whether the bucket has kept the object, as an older version. */
  async deleteOnce(Key: string, patience?: Patience): Promise<boolean> {
    const command = new DeleteObjectCommand({ Bucket: this.name, Key })
    const output = await this.change(Key, undefined, () =>
      this.connection.send(command, patience).catch(undefinedIfMissing),
    )
    // While versioning is suspended, the marker is "null" and replaces the object.
    return output?.DeleteMarker === true && output.VersionId !== 'null'
  }

  /** A page's `start` is the name before it. */
  async *pages(Prefix: string, start?: string, signal?: AbortSignal): AsyncGenerator<Page> {
    let ContinuationToken: string | undefined
    do {
      const from = ContinuationToken ? { ContinuationToken } : { StartAfter: start }
      const command = new ListObjectsV2Command({ Bucket: this.name, Prefix, ...from })
      const page = await this.connection.send(command, { signal })
      const objects = (page.Contents ?? []).map(({ Key = '', Size = 0, LastModified }) => ({
        name: Key,
        bytes: Size,
        modifiedMs: LastModified?.getTime() ?? 0,
      }))
      yield { objects, start }
      start = objects.at(-1)?.name ?? start
      ContinuationToken = page.IsTruncated ? page.NextContinuationToken : undefined
    } while (ContinuationToken)
  }

  /** Whether entries are renewed by a conditional put, since a copy could undo a change. */
  get touchesByRewriting(): boolean {
    return this.dialect.hasConditions && this.dialect.ignoresCopyConditions
  }

  protected async putOnce(
    Key: string,
    Body: Buffer,
    condition: Condition | undefined,
    patience: Patience,
  ): Promise<string> {
    const input = { ...this.target(Key), Body, ...conditionHeaders(this.dialect, condition) }
    return unquoted((await this.connection.send(new PutObjectCommand(input), patience)).ETag)
  }

  /**
   * Ceph acknowledges and drops an overwrite or a delete that races with a touch. Touches are rare,
   * so a change that keeps being replaced has lost to real writes.
   */
  async #untilItHolds(Key: string, send: () => Outcome): Outcome {
    for (let tries = 1; ; tries++) {
      const etag = await send()
      if (!this.touchesByRewriting || tries === CHANGE_TRIES) return etag
      if ((await versionOf(this, Key)) === etag) return etag
    }
  }
}
