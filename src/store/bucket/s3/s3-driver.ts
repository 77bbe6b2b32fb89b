import { setTimeout } from 'node:timers/promises'
import {
  MIN_HEAD_BYTES,
  type ObjectFacts,
  type ObjectStore,
  type Outcome,
} from '../object-store.js'
import { deleteMany } from './batch-delete.js'
import { Bucket, STRAGGLER_MS } from './bucket.js'
import { checkBucket } from './preflight.js'
import { touchObject } from './touch.js'
import { HELD_PARTS, PartedUpload } from './upload.js'
import { UploadSweep } from './upload-sweep.js'

/** S3 allows 10,000. */
const MAX_PARTS = 9000

/** For AWS S3, and the servers that speak its API. */
export class S3Driver extends Bucket implements ObjectStore {
  readonly title = 'S3'
  readonly #sweep = new UploadSweep(this)

  nowMs(): number {
    return this.connection.nowMs()
  }

  async check(warning: (message: string) => void): Promise<void> {
    await checkBucket(this)
    if (!this.dialect.hasConditions)
      warning('this S3 server lacks or ignores conditional writes: run only one replica on it')
  }

  uploads(maxObjectBytes: number) {
    const headBytes = Math.max(MIN_HEAD_BYTES, Math.ceil(maxObjectBytes / MAX_PARTS))
    const start = (name: string) => new PartedUpload(this, name, headBytes)
    return { headBytes, heldBytes: HELD_PARTS * headBytes, start }
  }

  touch(name: string, facts: ObjectFacts): Outcome {
    // Any version of a blob has the same content, so a plain copy is safe for those.
    return touchObject(this, name, facts, this.touchesByRewriting && !this.names.isBlob(name))
  }

  async deleteMany(names: string[], signal: AbortSignal): Promise<Map<string, string>> {
    const doubt = { hasArisen: false }
    const kept = await deleteMany(this, names, { signal, doubt })
    if (doubt.hasArisen) await setTimeout(STRAGGLER_MS, undefined, { signal })
    return kept
  }

  sweep(): Promise<void> {
    return this.#sweep.run()
  }

  close(): void {
    this.connection.close()
  }
}
