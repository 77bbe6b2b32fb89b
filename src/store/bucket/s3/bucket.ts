import type { Readable } from 'node:stream'
import { setTimeout } from 'node:timers/promises'
import {
  DeleteObjectCommand,
  GetObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
} from '@aws-sdk/client-s3'
import { BodySource, type Resume } from '../driver/body-source.js'
import { KeyPacer } from '../driver/key-pacer.js'
import { ObjectNames } from '../object-names.js'
import type { Condition, Outcome, Page, PutOptions } from '../object-store.js'
import { ifStill, REPLACED, readObject, versionOf } from '../object-store.js'
import { Connection, type ConnectionOptions, type Patience, transferMs } from './connection.js'
import { Dialect, etagIn, unquoted } from './dialect.js'
import { S3Failure, undefinedIfMissing, undefinedIfRefused } from './s3-failure.js'

/** How long we wait for a delete that was given up and sent again, and may still be on its way. */
export const STRAGGLER_MS = 4000
const CHANGE_TRIES = 3

/** The operations of `ObjectStore` on whole objects. A version is an ETag without its quotes. */
export class Bucket {
  readonly name: string
  readonly names: ObjectNames
  readonly dialect = new Dialect()
  readonly connection: Connection
  readonly #pacer: KeyPacer

  constructor(options: ConnectionOptions) {
    this.name = options.bucket
    this.names = new ObjectNames(options.prefix)
    this.connection = new Connection(options)
    this.#pacer = new KeyPacer(this.connection)
  }

  async get(Key: string, firstBytes?: number) {
    const range = firstBytes === undefined ? undefined : `0-${firstBytes - 1}`
    const output = await this.#get(Key, range).catch((error) => {
      // An empty object has no range.
      if (error instanceof S3Failure && error.status === 416) return this.#get(Key, undefined)
      throw error
    })
    if (!output) return undefined
    const [bodyBytes, version] = [output.ContentLength ?? 0, unquoted(output.ETag)]
    const resume: Resume = async (bytesLeft, cause, mayAsk) => {
      const range = `${bodyBytes - bytesLeft}-${bodyBytes - 1}`
      const rest = mayAsk && version !== '' ? await this.#get(Key, range) : undefined
      const body = rest?.Body as Readable | undefined
      const isRest = body && unquoted(rest?.ETag) === version && rest?.ContentLength === bytesLeft
      this.connection.options.onRequest('GetObject', isRest ? 'retried' : 'error')
      if (isRest) return body
      body?.destroy()
      throw new S3Failure('GetObject', cause)
    }
    return {
      body: new BodySource(output.Body as Readable, bodyBytes, this.connection.stallMs, resume),
      bytes: Number(output.ContentRange?.split('/')[1] ?? bodyBytes),
      modifiedMs: output.LastModified?.getTime() ?? 0,
      version,
    }
  }

  /** The input that every request which makes an object has. */
  target(Key: string) {
    return { Bucket: this.name, Key, ...this.connection.options.encryption }
  }

  /**
   * Every change to an object goes through here. `send` is given the headers for the condition, or
   * is not called if we have checked that ourselves and it does not hold.
   */
  change<Result>(
    Key: string,
    condition: Condition | undefined,
    send: (headers: { IfMatch?: string; IfNoneMatch?: string }) => Promise<Result>,
  ): Promise<Result | undefined> {
    const wanted = condition && 'ifVersion' in condition ? condition.ifVersion : undefined
    if (!this.dialect.hasConditions) {
      return this.#pacer.run(Key, async () =>
        !condition || (await versionOf(this, Key)) === wanted ? send({}) : undefined,
      )
    }
    const headers =
      wanted === undefined
        ? { IfNoneMatch: condition && '*' }
        : { IfMatch: etagIn(this.dialect, wanted) }
    return this.connection.isRateLimited ? this.#pacer.run(Key, () => send(headers)) : send(headers)
  }

  put(Key: string, Body: Buffer, condition?: Condition, options: PutOptions = {}): Outcome {
    const { timeoutMs, isDescendant } = options
    return this.change(Key, condition, async (headers) => {
      const command = new PutObjectCommand({ ...this.target(Key), Body, ...headers })
      const doubt = { hasArisen: false }
      const workMs = transferMs(Body.length)
      const sent = this.connection.send(command, { timeoutMs, workMs, doubt })
      const output = await (condition ? sent.catch(undefinedIfRefused) : sent)
      if (output || !doubt.hasArisen) return output && unquoted(output.ETag)
      // What broke the condition may be our own earlier attempt, whose answer was lost.
      const found = await readObject(this, Key, 2 * Body.length + 1024)
      if (found?.content.equals(Body)) return found.version
      return found && isDescendant?.(found.content) ? REPLACED : undefined
    })
  }

  overwrite(Key: string, Body: Buffer): Outcome {
    return this.#untilItHolds(Key, () => this.#replace(Key, Body))
  }

  async delete(Key: string): Promise<void> {
    const doubt = { hasArisen: false }
    await this.#untilItHolds(Key, () => this.deleteOnce(Key, { doubt }).then(() => undefined))
    if (doubt.hasArisen) await setTimeout(STRAGGLER_MS)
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

  /** With conditions, so that an attempt that was overtaken cannot undo a later write. */
  async #replace(Key: string, Body: Buffer): Outcome {
    if (!this.dialect.hasConditions) return this.put(Key, Body)
    let etag = await this.put(Key, Body, { ifAbsent: true })
    for (let tries = 0; etag === undefined && tries < CHANGE_TRIES; tries++) {
      etag = await this.put(Key, Body, ifStill(await versionOf(this, Key)))
    }
    // Others have written since this call began, and theirs count as the later ones.
    return etag ?? REPLACED
  }

  #get(Key: string, range: string | undefined) {
    const Range = range && `bytes=${range}`
    const command = new GetObjectCommand({ Bucket: this.name, Key, Range })
    return this.connection.send(command).catch(undefinedIfMissing)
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
