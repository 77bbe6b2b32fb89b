/** The start tries each kind of request on a trial object, and says what stands in the way. */
import { randomBytes, randomUUID } from 'node:crypto'
import { setTimeout } from 'node:timers/promises'
import { SetupError } from '../../../errors.js'
import { type ObjectFacts, readObject } from '../object-store.js'
import type { Driver } from './driver.js'
import { BucketFailure } from './failure.js'

/** The server works in a way that would break a promise of ours. */
export class Unfit extends Error {}

export const TRIAL_BYTES = 16
/** An object's time may count whole seconds. */
const SURELY_LATER_MS = 2100

/** A put that is sent twice knows its own success by the content, so no two may be alike. */
export function newBody(): Buffer {
  return randomBytes(TRIAL_BYTES)
}

/** How messages speak of one service. */
export interface Wording {
  /** The table of its settings. */
  table: string
  /** Its word for a bucket, and this one's name. */
  noun: string
  bucket: string
  /** Where to read which permissions are needed. */
  permissionsHint: string
  /** For a fault that no permission would mend: what would. */
  advice(failure: BucketFailure): string | undefined
}

export class Trial {
  readonly name: string
  /** Each permission with what the service said. */
  readonly missing = new Map<string, string>()

  constructor(
    private readonly driver: Driver,
    private readonly wording: Wording,
  ) {
    this.name = driver.names.trial(randomUUID())
  }

  unusable(problem: string): SetupError {
    const { table, noun, bucket } = this.wording
    return new SetupError(`${table}: cannot use the ${noun} "${bucket}": ${problem}.`)
  }

  /** Resolves to undefined if the permission is missing. Any other failure ends the trial. */
  async attempt<Result>(
    permission: string,
    request: () => Promise<Result>,
  ): Promise<Result | undefined> {
    try {
      return await request()
    } catch (error) {
      if (error instanceof Unfit) {
        await this.driver.deleteOnce(this.name).catch(() => {})
        throw this.unusable(error.message)
      }
      if (!(error instanceof BucketFailure)) throw error
      const advice = this.wording.advice(error)
      if (advice) throw this.unusable(advice)
      if (error.status !== 403)
        throw this.unusable(`${error.message}. ${this.driver.title} said ${error.detail}`)
      return void this.missing.set(permission, error.detail)
    }
  }

  /** Throws if a permission is missing, and names each. */
  conclude(): void {
    if (this.missing.size === 0) return
    const { table, bucket, permissionsHint } = this.wording
    const { title, names } = this.driver
    const said = [...new Set(this.missing.values())].join(' and ')
    throw new SetupError(
      `${table}: the credentials lack ${[...this.missing.keys()].join(', ')} for ${bucket}/${names.root}, ` +
        `or a policy denies it. ${title} said ${said}. ${permissionsHint}.`,
    )
  }

  async facts(): Promise<ObjectFacts> {
    const facts = await readObject(this.driver, this.name, TRIAL_BYTES)
    if (!facts) throw new Unfit('an object that was just written cannot be read')
    return facts
  }

  /** The first write, which must succeed on condition that there is none. */
  async create(): Promise<string> {
    const version = await this.driver.put(this.name, newBody(), { ifAbsent: true })
    if (version !== undefined) return version
    throw new Unfit('it refuses a write on condition that a new key is new')
  }

  /** Proves that `touch` moves the object's time in listings. `before` may touch it too. */
  async proveTouch(what: string, touch: () => Promise<unknown>, before = touch): Promise<void> {
    const listedMs = async () =>
      (await this.driver.pages(this.name).next()).value?.objects[0]?.modifiedMs
    const [beforeMs, startedAt] = [await listedMs(), performance.now()]
    await before()
    for (let isLate = false; !((await listedMs()) > beforeMs); await touch()) {
      if (isLate) throw new Unfit(`${what}, so eviction would take entries that are in use`)
      await setTimeout(200)
      isLate = performance.now() - startedAt > SURELY_LATER_MS
    }
  }
}
