import type { Patience } from '../driver/connection.js'
import type { Parts } from '../driver/parted-upload.js'
import type { Fitness, ObjectFacts, Outcome } from '../object-store.js'
import { deleteInOneBatch } from './batch-delete.js'
import { Bucket } from './bucket.js'
import { Multipart } from './multipart.js'
import { checkBucket } from './preflight.js'
import { touchObject } from './touch.js'
import { UploadSweep } from './upload-sweep.js'

/** For AWS S3, and the servers that speak its API. */
export class S3Driver extends Bucket {
  readonly title = 'S3'
  readonly #sweep = new UploadSweep(this)

  async check(): Promise<Fitness> {
    await checkBucket(this)
    return { takesReplicas: this.dialect.hasConditions }
  }

  startParts(name: string): Promise<Parts> {
    return Multipart.start(this, name)
  }

  touch(name: string, facts: ObjectFacts): Outcome {
    // Any version of a blob has the same content, so a plain copy is safe for those.
    return touchObject(this, name, facts, this.touchesByRewriting && !this.names.isBlob(name))
  }

  override deleteManyOnce(names: string[], patience?: Patience): Promise<Map<string, string>> {
    return this.dialect.hasBatchDelete && names.length > 0
      ? deleteInOneBatch(this, names, patience)
      : super.deleteManyOnce(names, patience)
  }

  sweep(): Promise<void> {
    return this.#sweep.run()
  }
}
