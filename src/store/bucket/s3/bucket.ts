import type { Readable } from 'node:stream'
import { setTimeout } from 'node:timers/promises'
import {
  DeleteObjectCommand,
  GetObjectCommand,
  ListObjectsV2Command,
  PutObjectCommand,
} from '@aws-sdk/client-s3'
import { KeyedMutex } from '../../../concurrency/keyed-mutex.js'
import { ObjectNames } from '../object-names.js'
import { BodyBroken, BodySource } from '../driver/body-source.js'
import { type Connection, type Patience, transferMs } from './connection.js'
import { Dialect, etagIn, unquoted } from './dialect.js'
import { KeyPacer } from '../driver/key-pacer.js'
import { undefinedIfMissing, undefinedIfRefused } from './s3-failure.js'

export interface ObjectFacts {
  bytes: number
  modifiedMs: number
  etag: string
}

export interface ListedObject {
  name: string
  bytes: number
  modifiedMs: number
}

/** Write only if there is no such object, or only over the one with this ETag. */
export type Condition = { ifAbsent: true } | { ifEtag: string }

export interface ConditionHeaders {
  IfMatch?: string
  IfNoneMatch?: string
}

export interface PutOptions extends Pick<Patience, 'timeoutMs'> {
  /** Whether an object that others have written since was made from the one that is being put. */
  isDescendant?(content: Buffer): boolean
}

interface Overwrite {
  Body: Buffer
  etag: Promise<string | undefined>
}

/** In place of the ETag of a write that succeeded and has been replaced. It matches no object. */
const REPLACED = 'replaced'
/** How long we wait for a delete that was given up and sent again, and may still be on its way. */
export const STRAGGLER_MS = 4000
const CHANGE_TRIES = 3
const READ_TRIES = 2

/** Operations on whole objects. Absent objects and refused conditions give undefined. */
export class Bucket {
  readonly name: string
  readonly names: ObjectNames
  readonly dialect = new Dialect()
  readonly #pacer: KeyPacer
  readonly #overwrites = new KeyedMutex()
  readonly #waitingOverwrites = new Map<string, Overwrite>()

  constructor(readonly connection: Connection) {
    this.name = connection.options.bucket
    this.names = new ObjectNames(connection.options.prefix)
    this.#pacer = new KeyPacer(connection)
  }

  async get(
    Key: string,
    firstBytes?: number,
  ): Promise<(ObjectFacts & { body: BodySource }) | undefined> {
    const output = await this.#get(
      Key,
      firstBytes === undefined ? undefined : `0-${firstBytes - 1}`,
    )
    if (!output) return undefined
    const [bodyBytes, etag] = [output.ContentLength ?? 0, unquoted(output.ETag)]
    const resume = async (bytesLeft: number): Promise<Readable | undefined> => {
      const range = `${bodyBytes - bytesLeft}-${bodyBytes - 1}`
      const rest = etag === '' ? undefined : await this.#get(Key, range)
      const body = rest?.Body as Readable | undefined
      if (unquoted(rest?.ETag) === etag && rest?.ContentLength === bytesLeft) return body
      body?.destroy()
      return undefined
    }
    return {
      body: new BodySource(output.Body as Readable, bodyBytes, this.connection, resume),
      bytes: Number(output.ContentRange?.split('/')[1] ?? bodyBytes),
      modifiedMs: output.LastModified?.getTime() ?? 0,
      etag,
    }
  }

  /** An object in memory, cut off after `maxBytes`. */
  async read(
    Key: string,
    maxBytes: number,
  ): Promise<(ObjectFacts & { content: Buffer }) | undefined> {
    for (let tries = 1; ; tries++) {
      const object = await this.get(Key)
      if (!object) return undefined
      const { body, ...facts } = object
      try {
        return { ...facts, content: await body.take(maxBytes) }
      } catch (error) {
        // It may have been replaced before its rest could be asked for.
        if (!(error instanceof BodyBroken) || tries === READ_TRIES) throw error
      } finally {
        body.close()
      }
    }
  }

  async etagOf(Key: string): Promise<string | undefined> {
    const object = await this.get(Key, 1)
    await object?.body.skip(1).finally(() => object.body.close())
    return object?.etag
  }

  /**
   * Every change to an object goes through here. `send` is given the headers for the condition, or
   * is not called if we have checked that ourselves and it does not hold.
   */
  change<Result>(
    Key: string,
    condition: Condition | undefined,
    send: (headers: ConditionHeaders) => Promise<Result>,
  ): Promise<Result | undefined> {
    const wanted = condition && 'ifEtag' in condition ? condition.ifEtag : undefined
    if (!this.dialect.hasConditions) {
      return this.#pacer.run(Key, async () =>
        !condition || (await this.etagOf(Key)) === wanted ? send({}) : undefined,
      )
    }
    const headers =
      wanted === undefined
        ? { IfNoneMatch: condition && '*' }
        : { IfMatch: etagIn(this.dialect, wanted) }
    return this.connection.isRateLimited ? this.#pacer.run(Key, () => send(headers)) : send(headers)
  }

  /** Resolves to the new ETag. */
  put(
    Key: string,
    Body: Buffer,
    condition?: Condition,
    { timeoutMs, isDescendant }: PutOptions = {},
  ): Promise<string | undefined> {
    const input = { Bucket: this.name, Key, Body, ...this.connection.options.encryption }
    return this.change(Key, condition, async (headers) => {
      const command = new PutObjectCommand({ ...input, ...headers })
      const doubt = { hasArisen: false }
      const workMs = transferMs(Body.length)
      const sent = this.connection.send(command, { timeoutMs, workMs, doubt })
      const output = await (condition ? sent.catch(undefinedIfRefused) : sent)
      if (output || !doubt.hasArisen) return output && unquoted(output.ETag)
      // What broke the condition may be our own earlier attempt, whose answer was lost.
      const found = await this.read(Key, 2 * Body.length + 1024)
      if (found?.content.equals(Body)) return found.etag
      return found && isDescendant?.(found.content) ? REPLACED : undefined
    })
  }

  /**
   * A put over whatever is there, which no touch undoes. Resolves to the new ETag. Of those that
   * wait for an earlier one, only the last is sent: it would replace the others at once.
   */
  overwrite(Key: string, Body: Buffer): Promise<string | undefined> {
    const waiting = this.#waitingOverwrites.get(Key)
    if (waiting) return Object.assign(waiting, { Body }).etag.then((etag) => etag && REPLACED)
    const next: Overwrite = {
      Body,
      etag: this.#overwrites.run(Key, () => {
        this.#waitingOverwrites.delete(Key)
        return this.#untilItHolds(Key, () => this.#replace(Key, next.Body))
      }),
    }
    this.#waitingOverwrites.set(Key, next)
    return next.etag.then((etag) => (next.Body === Body ? etag : etag && REPLACED))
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

  /** The objects under `Prefix` that come after `StartAfter`, a page at a time. */
  async *pages(
    Prefix: string,
    StartAfter?: string,
    signal?: AbortSignal,
  ): AsyncGenerator<ListedObject[]> {
    let ContinuationToken: string | undefined
    do {
      const from = ContinuationToken ? { ContinuationToken } : { StartAfter }
      const command = new ListObjectsV2Command({ Bucket: this.name, Prefix, ...from })
      const page = await this.connection.send(command, { signal })
      yield (page.Contents ?? []).map(({ Key = '', Size = 0, LastModified }) => ({
        name: Key,
        bytes: Size,
        modifiedMs: LastModified?.getTime() ?? 0,
      }))
      ContinuationToken = page.IsTruncated ? page.NextContinuationToken : undefined
    } while (ContinuationToken)
  }

  /** Whether entries are renewed by a conditional put, since a copy could undo a change. */
  get touchesByRewriting(): boolean {
    return this.dialect.hasConditions && this.dialect.ignoresCopyConditions
  }

  /** With conditions, so that an attempt that was overtaken cannot undo a later write. */
  async #replace(Key: string, Body: Buffer): Promise<string | undefined> {
    if (!this.dialect.hasConditions) return this.put(Key, Body)
    let etag = await this.put(Key, Body, { ifAbsent: true })
    for (let tries = 0; etag === undefined && tries < CHANGE_TRIES; tries++) {
      const ifEtag = await this.etagOf(Key)
      etag = await this.put(Key, Body, ifEtag === undefined ? { ifAbsent: true } : { ifEtag })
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
  async #untilItHolds(
    Key: string,
    send: () => Promise<string | undefined>,
  ): Promise<string | undefined> {
    for (let tries = 1; ; tries++) {
      const etag = await send()
      if (!this.touchesByRewriting || tries === CHANGE_TRIES) return etag
      if ((await this.etagOf(Key)) === etag) return etag
    }
  }
}
