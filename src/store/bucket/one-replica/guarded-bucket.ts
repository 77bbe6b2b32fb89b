import { CacheError } from '../../../errors.js'
import type { ObjectNames } from '../object-names.js'
import type { Fitness, ObjectStore, Uploads } from '../object-store.js'
import { Claim } from './claim.js'

/** Where a bucket takes only one replica, it lets changes through only while ours holds the claim. */
export class GuardedBucket implements ObjectStore {
  readonly title: string
  readonly names: ObjectNames
  #claim: Claim | undefined

  constructor(
    private readonly inner: ObjectStore,
    private readonly warning: (message: string) => void,
  ) {
    this.title = inner.title
    this.names = inner.names
  }

  /** It waits for the claim. */
  async check(): Promise<Fitness> {
    const fitness = await this.inner.check()
    if (!fitness.takesReplicas) this.#claim = new Claim(this.inner, this.warning)
    await this.#claim?.take()
    return fitness
  }

  nowMs: ObjectStore['nowMs'] = () => this.inner.nowMs()
  get: ObjectStore['get'] = (...args) => this.inner.get(...args)
  pages: ObjectStore['pages'] = (...args) => this.inner.pages(...args)
  put: ObjectStore['put'] = (...args) => this.#ifOurs(() => this.inner.put(...args))
  touch: ObjectStore['touch'] = (...args) => this.#ifOurs(() => this.inner.touch(...args))
  delete: ObjectStore['delete'] = (name) => this.#ifOurs(() => this.inner.delete(name))
  sweep: ObjectStore['sweep'] = () => this.#ifOurs(() => this.inner.sweep())

  overwrite: ObjectStore['overwrite'] = (...args) =>
    this.#ifOurs(() => this.inner.overwrite(...args))

  deleteMany: ObjectStore['deleteMany'] = (...args) =>
    this.#ifOurs(() => this.inner.deleteMany(...args))

  uploads(maxObjectBytes: number): Uploads {
    const uploads = this.inner.uploads(maxObjectBytes)
    return {
      ...uploads,
      start: (name) => {
        const upload = uploads.start(name)
        return {
          append: (bytes) => upload.append(bytes),
          end: (head) => upload.end(head),
          commit: (condition) => this.#ifOurs(() => upload.commit(condition)),
          close: () => upload.close(),
        }
      },
    }
  }

  async close(): Promise<void> {
    await this.#claim?.release()
    await this.inner.close()
  }

  #ifOurs<Result>(change: () => Promise<Result>): Promise<Result> {
    if (!this.#claim || this.#claim.isHeld) return change()
    const reason = 'this replica has lost its claim to the bucket, which takes only one'
    return Promise.reject(new CacheError('unavailable', reason))
  }
}
