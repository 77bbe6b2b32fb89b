import { setTimeout } from 'node:timers/promises'
import { inParallel } from '../../../concurrency/semaphore.js'
import { ObjectNames } from '../object-names.js'
import type {
  Condition,
  Download,
  Fitness,
  ObjectFacts,
  ObjectStore,
  Outcome,
  Page,
  PutOptions,
  Uploads,
} from '../object-store.js'
import { ifStill, MIN_HEAD_BYTES, REPLACED, readObject, versionOf } from '../object-store.js'
import { type Connection, type Patience, transferMs } from './connection.js'
import { BucketFailure, undefinedIfRefused } from './failure.js'
import { KeyPacer } from './key-pacer.js'
import { HELD_PARTS, PartedUpload, type Parts } from './parted-upload.js'

/** How long we wait for a delete that was given up and sent again, and may still be on its way. */
const STRAGGLER_MS = 4000
export const CHANGE_TRIES = 3
/** S3 allows the fewest: 10,000. */
const MAX_PARTS = 9000
const PARALLEL_DELETES = 32

/** What is alike for all services. A driver adds the requests themselves. */
export abstract class Driver implements ObjectStore {
  abstract readonly title: string
  readonly names: ObjectNames
  protected readonly pacer: KeyPacer

  constructor(readonly connection: Connection) {
    this.names = new ObjectNames(connection.options.prefix)
    this.pacer = new KeyPacer(connection)
  }

  abstract check(): Promise<Fitness>
  abstract get(name: string, firstBytes?: number): Promise<Download | undefined>
  abstract touch(name: string, facts: ObjectFacts): Outcome
  abstract pages(prefix: string, start?: string, signal?: AbortSignal): AsyncGenerator<Page>
  abstract sweep(): Promise<void>
  abstract startParts(name: string): Promise<Parts>
  /** An object that is absent is no failure. */
  abstract deleteOnce(name: string, patience?: Patience): Promise<unknown>

  /** Resolves to the new version. It throws if the condition does not hold. */
  protected abstract putOnce(
    name: string,
    bytes: Buffer,
    condition: Condition | undefined,
    patience: Patience,
  ): Promise<string>

  nowMs(): number {
    return this.connection.nowMs()
  }

  /** Every change to an object goes through here. `send` is given the condition that it is to send. */
  change<Result>(
    name: string,
    condition: Condition | undefined,
    send: (condition: Condition | undefined) => Promise<Result>,
  ): Promise<Result | undefined> {
    const run = () => send(condition)
    return this.connection.isRateLimited ? this.pacer.run(name, run) : run()
  }

  put(name: string, bytes: Buffer, condition?: Condition, options: PutOptions = {}): Outcome {
    const { timeoutMs, isDescendant } = options
    return this.change(name, condition, async (toSend) => {
      const doubt = { hasArisen: false }
      const workMs = transferMs(bytes.length)
      const sent = this.putOnce(name, bytes, toSend, { timeoutMs, workMs, doubt })
      const version = await (condition ? sent.catch(undefinedIfRefused) : sent)
      if (version !== undefined || !doubt.hasArisen) return version
      // What broke the condition may be our own earlier attempt, whose answer was lost.
      const found = await readObject(this, name, 2 * bytes.length + 1024)
      if (found?.content.equals(bytes)) return found.version
      return found && isDescendant?.(found.content) ? REPLACED : undefined
    })
  }

  /** With conditions, so that an attempt that was overtaken cannot undo a later write. */
  async overwrite(name: string, bytes: Buffer): Outcome {
    let version = await this.put(name, bytes, { ifAbsent: true })
    for (let tries = 0; version === undefined && tries < CHANGE_TRIES; tries++) {
      version = await this.put(name, bytes, ifStill(await versionOf(this, name)))
    }
    // Others have written since this call began, and theirs count as the later ones.
    return version ?? REPLACED
  }

  uploads(maxObjectBytes: number): Uploads {
    const headBytes = Math.max(MIN_HEAD_BYTES, Math.ceil(maxObjectBytes / MAX_PARTS))
    const start = (name: string) => new PartedUpload(this, name, headBytes)
    return { headBytes, heldBytes: HELD_PARTS * headBytes, start }
  }

  async delete(name: string): Promise<void> {
    const doubt = { hasArisen: false }
    await this.deleteOnce(name, { doubt })
    if (doubt.hasArisen) await setTimeout(STRAGGLER_MS)
  }

  async deleteMany(names: string[], signal: AbortSignal): Promise<Map<string, string>> {
    const doubt = { hasArisen: false }
    const kept = await this.deleteManyOnce(names, { signal, doubt })
    if (doubt.hasArisen) await setTimeout(STRAGGLER_MS, undefined, { signal })
    return kept
  }

  /** Resolves to the objects that the service kept, each with its reason. */
  async deleteManyOnce(names: string[], patience?: Patience): Promise<Map<string, string>> {
    const kept = new Map<string, string>()
    await inParallel(names, PARALLEL_DELETES, (name) =>
      this.deleteOnce(name, patience).catch((error) => {
        if (!(error instanceof BucketFailure) || error.isPassing) throw error
        kept.set(name, error.fault)
      }),
    )
    return kept
  }

  async close(): Promise<void> {
    this.connection.close()
  }
}
