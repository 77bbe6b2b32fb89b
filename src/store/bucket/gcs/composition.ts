import { randomUUID } from 'node:crypto'
import { inParallel } from '../../../concurrency/semaphore.js'
import type { Patience } from '../driver/connection.js'
import type { Driver } from '../driver/driver.js'
import { ABANDONED_MS, type Parts } from '../driver/parted-upload.js'
import type { Condition } from '../object-store.js'
import type { GcsConnection } from './gcs-connection.js'
import { GcsFailure } from './gcs-failure.js'
import { compose, write } from './writes.js'

const MAX_SOURCES = 32
const PARALLEL_COMPOSES = 8
const PART_NAME = /^[\da-f]{8}-[\da-f-]{27}\.\d+$/
const IF_ABSENT = { ifAbsent: true } as const

/**
 * An upload as objects of their own, which are then composed. A resumable upload would want the
 * head first, and a multipart upload takes no condition.
 */
export class Composition implements Parts {
  readonly #id = randomUUID()
  /** All objects that may exist, and those of them that are yet to be joined. */
  readonly #made: string[] = []
  #sources: string[] = []

  constructor(
    private readonly driver: Driver & { connection: GcsConnection },
    private readonly name: string,
  ) {}

  async send(number: number, bytes: Buffer, patience: Patience): Promise<void> {
    const { connection } = this.driver
    this.#sources[number - 1] = await this.#make((part) =>
      write(connection, part, bytes, IF_ABSENT, patience),
    )
  }

  async join(condition: Condition | undefined, patience: Patience): Promise<string> {
    const { connection } = this.driver
    const { workMs } = patience
    while (this.#sources.length > MAX_SOURCES) {
      const sources = this.#sources
      const groups = Array.from({ length: Math.ceil(sources.length / MAX_SOURCES) }, (_, n) =>
        sources.slice(n * MAX_SOURCES, (n + 1) * MAX_SOURCES),
      )
      this.#sources = await inParallel(groups, PARALLEL_COMPOSES, (group) =>
        this.#make((part) => compose(connection, part, group, IF_ABSENT, { workMs })),
      )
    }
    return compose(connection, this.name, this.#sources, condition, patience)
  }

  async drop(): Promise<void> {
    await this.driver.deleteManyOnce(this.#made)
  }

  async #make(create: (part: string) => Promise<unknown>): Promise<string> {
    const part = `${this.driver.names.parts}${this.#id}.${this.#made.length}`
    this.#made.push(part)
    await create(part).catch((error) => {
      // Nobody else has its name, so an earlier attempt has made it.
      if (!(error instanceof GcsFailure && error.isRefusedByCondition)) throw error
    })
    return part
  }
}

/** Deletes the parts of uploads that were abandoned. */
export async function sweepParts(driver: Driver): Promise<void> {
  const { parts } = driver.names
  for await (const { objects } of driver.pages(parts)) {
    const abandoned = objects.filter(
      ({ name, modifiedMs }) =>
        PART_NAME.test(name.slice(parts.length)) && driver.nowMs() - modifiedMs > ABANDONED_MS,
    )
    await driver.deleteManyOnce(abandoned.map(({ name }) => name))
  }
}
