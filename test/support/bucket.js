import fs from 'node:fs'
import path from 'node:path'
import { readObject } from '../../dist/store/bucket/object-store.js'
import { S3Driver } from '../../dist/store/bucket/s3/s3-driver.js'
import { eventually, filesIn, inLanes, KIB, MIB, seeded } from './data.js'
import { keyOf, openS3 } from './stores.js'

export const POLICY = { maxBytes: 2 * MIB }
export const blob = (n) => keyOf(n, '', 'cas')
export const bytesOf = (n) => seeded(n, 100 * KIB)

/** The S3 driver by itself, once it has learnt the server's dialect. */
export async function openDriver(t, settings) {
  const fixed = { prefix: '', forcePathStyle: true, timeoutMs: 10_000, onRequest() {} }
  const driver = new S3Driver({ ...settings, ...fixed })
  t.teardown(() => driver.close())
  await driver.check(() => {})
  return driver
}

/** Waits until a write or a touch would get a later time than this object has. */
export async function untilItIsOlder(driver, name) {
  const { modifiedMs } = await readObject(driver, name, MIB)
  await eventually("the bucket's clock has moved on", () => driver.nowMs() >= modifiedMs + 1000)
}

/** A bucket of the emulator, with ways to look behind the store. */
export async function newBucket(s3) {
  const settings = await s3.newBucket()
  const fileOf = (name) => s3.fileOf(settings.bucket, name)
  const objects = () =>
    filesIn(path.dirname(fileOf('x'))).filter((file) =>
      /aria-v1\/(cas|ac)\/_\/.*_object$/.test(file),
    )
  return {
    settings,
    fileOf,
    has: ({ kind, name }) => fs.existsSync(fileOf(`aria-v1/${kind}/_/${name}`)),
    intercept: (handler) => s3.interceptFor(settings, handler),
    shrunkTo: (bytes) =>
      eventually(
        'the bucket has shrunk',
        () => {
          try {
            return objects().reduce((sum, file) => sum + fs.statSync(file).size, 0) <= bytes
          } catch {
            return false // A file went while it was being looked at.
          }
        },
        60_000,
      ),
    /** Fills it to 1.5 times its size with entries of an hour ago, the first being the oldest. */
    async overfill(keyFor = blob) {
      const filler = await openS3(undefined, settings)
      await inLanes(4, 30, (n) => filler.put(keyFor(n), bytesOf(n)))
      await filler.close()
      for (let n = 0; n < 30; n++) {
        const time = Date.now() / 1000 - 3600 + n
        fs.utimesSync(fileOf(`aria-v1/${keyFor(n).kind}/_/${keyFor(n).name}`), time, time)
      }
    },
  }
}
