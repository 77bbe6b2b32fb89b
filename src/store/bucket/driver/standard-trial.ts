import { readObject } from '../object-store.js'
import type { Driver } from './driver.js'
import { newBody, TRIAL_BYTES, Trial, Unfit, type Wording } from './trial.js'

export interface Service extends Wording {
  permissions: Record<'list' | 'create' | 'read' | 'touch' | 'delete', string>
  /** It throws if there are none. */
  findCredentials(): Promise<void>
  /** For an object that was deleted: the feature that has kept it, if any. */
  keeperOf(name: string): Promise<string | undefined>
}

/** The whole trial, for a service that has no dialects. */
export async function runStandardTrial(driver: Driver, service: Service): Promise<void> {
  const trial = new Trial(driver, service)
  const { name } = trial
  const { permissions, table } = service
  await service.findCredentials().catch((error) => Promise.reject(trial.unusable(error.message)))
  await trial.attempt(permissions.list, () => driver.pages(name).next())
  const first = await trial.attempt(permissions.create, () => trial.create())
  await trial.attempt(permissions.read, () => readObject(driver, name, TRIAL_BYTES))
  if (first !== undefined && trial.missing.size === 0) {
    const touch = async () => driver.touch(name, await trial.facts())
    await trial.attempt(permissions.touch, () =>
      trial.proveTouch('a touch does not move the time in its listings', touch),
    )
    // To replace an object, GCS wants the permission to delete.
    await trial.attempt(permissions.delete, () => tryConditions(driver, trial, first))
  }
  await trial.attempt(permissions.delete, () => driver.deleteOnce(name))
  trial.conclude()
  if (driver.connection.options.allowsVersioning) return
  const keeper = await trial.attempt(permissions.list, () => service.keeperOf(name))
  trial.conclude()
  if (keeper === undefined) return
  throw trial.unusable(
    `its ${keeper} keeps what is deleted, so eviction would free nothing. Turn ${keeper} off, ` +
      `or let what it keeps expire and set ${table}.allow_versioning`,
  )
}

/** An upload in parts must replace the right version, and wrong conditions must then fail. */
async function tryConditions(driver: Driver, trial: Trial, first: string): Promise<void> {
  const upload = driver.uploads(0).start(trial.name)
  try {
    await upload.append(newBody())
    await upload.end(newBody())
    if ((await upload.commit({ ifVersion: (await trial.facts()).version })) === undefined)
      throw new Unfit('it refuses a write on condition of the right version')
  } finally {
    await upload.close()
  }
  for (const condition of [{ ifVersion: first }, { ifAbsent: true as const }]) {
    if ((await driver.put(trial.name, newBody(), condition)) !== undefined)
      throw new Unfit('it ignores the conditions of a write')
  }
}
