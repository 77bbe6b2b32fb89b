import { setTimeout } from 'node:timers/promises'
import { readObject, versionOf } from '../../dist/store/bucket/object-store.js'
import { eventually, inLanes, KIB, MIB, seeded } from './data.js'
import { bucketVariables } from './intercepting.js'
import { needsNpmTools } from './npm-tools.js'
import { startServer } from './servers.js'
import { driverFor, keyOf, openBucket } from './stores.js'

export const POLICY = { maxBytes: 2 * MIB }
export const STATE = 'aria-v1/state.json'
export const blob = (n) => keyOf(n, '', 'cas')
export const bytesOf = (n) => seeded(n, 100 * KIB)
export const nameOf = ({ kind, name }) => `aria-v1/${kind}/_/${name}`

/** Whether a request deletes this entry, alone or in a batch. */
export const deletes = ({ kind, name, body }, key) =>
  kind === 'delete' && (name === nameOf(key) || body.includes(nameOf(key)))

const SERVICES = {
  S3: async (t) => (await import('./s3.js')).startS3(t),
  Azure: async (t) => (await import('./azure.js')).startAzure(t),
  GCS: async (t) => (await import('./gcs.js')).startGcs(t),
}

/** Runs `suite(t, service)` on each service. Its tests run `jobs` at a time, since they mostly wait. */
export function onEachService(t, jobs, suite, titles = Object.keys(SERVICES)) {
  for (const title of titles) {
    t.test(`on ${title}`, title === 'Azure' ? needsNpmTools() : {}, async (t) => {
      const service = await SERVICES[title](t)
      t.jobs = jobs
      await suite(t, service)
    })
  }
}

/** A driver by itself, after its trial. */
export async function openDriver(t, settings, backend = 's3') {
  const driver = await driverFor(backend, settings)
  t.teardown(() => driver.close())
  await driver.check()
  return driver
}

/** Waits until a write or a touch would get a later time than this object has. */
export async function untilItIsOlder(driver, name) {
  const { modifiedMs } = await readObject(driver, name, MIB)
  await eventually("the bucket's clock has moved on", () => driver.nowMs() >= modifiedMs + 1000)
}

/** A new bucket of a service, with ways to look behind the store. */
export async function newBucket(t, service) {
  const { backend } = service
  const settings = await service.newBucket()
  const direct = {
    ...settings,
    endpoint: settings.endpoint.replace(service.url, service.directUrl),
  }
  const behind = await driverFor(backend, direct)
  t.teardown(() => behind.close())
  const bucket = {
    settings,
    behind,
    open: (policy) => openBucket(t, backend, settings, policy),
    serve: (more, storage) =>
      startServer(t, { storage: { backend, [backend]: { ...settings, ...more }, ...storage } }),
    variables: (more) => ({
      ...service.env,
      ...bucketVariables(backend, { ...settings, ...more }),
    }),
    intercept: (handler) => service.interceptFor(settings, handler),
    requests: () =>
      service.requests.filter((one) => one.bucket === (settings.bucket ?? settings.container)),
    has: async (key) => (await versionOf(behind, nameOf(key))) !== undefined,
    text: async (name) => (await readObject(behind, name, MIB))?.content.toString(),
    state: async () => JSON.parse((await bucket.text(STATE)) || '{}'),
    async objects(prefix = '') {
      const all = []
      for await (const { objects } of behind.pages(prefix)) all.push(...objects)
      return all
    },
    async entryBytes() {
      const entries = (await bucket.objects()).filter(({ name }) => behind.names.isEntry(name))
      return entries.reduce((sum, { bytes }) => sum + bytes, 0)
    },
    shrunkTo: (bytes) =>
      eventually(
        'the bucket has shrunk',
        async () => (await setTimeout(200).then(bucket.entryBytes)) <= bytes,
        90_000,
      ),
    /** Fills it to 1.5 times its size with entries of an hour ago, the first being the oldest. */
    async overfill(keyFor = blob) {
      const filler = await openBucket(undefined, backend, direct)
      await inLanes(4, 30, (n) => filler.put(keyFor(n), bytesOf(n)))
      await filler.close()
      for (let n = 0; n < 30; n++)
        service.setTime(settings, nameOf(keyFor(n)), Date.now() - 3_600_000 + 1000 * n)
    },
  }
  return bucket
}
