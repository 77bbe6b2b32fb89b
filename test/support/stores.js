import { Codec } from '../../dist/content/codec.js'
import { eachFrame } from '../../dist/content/frame.js'
import { piecesOf } from '../../dist/content/pieces.js'
import { DiskStore } from '../../dist/store/disk/disk-store.js'
import { MemoryStore } from '../../dist/store/memory-store.js'
import { MIB, sha256, tempDir } from './data.js'

export const codec = await Codec.create()

export const keyOf = (id, namespace = '', kind = 'ac') => ({
  kind,
  namespace,
  name: sha256(String(id)),
})

export function policyOf(overrides) {
  const watermarks = { highWatermark: 0.95, lowWatermark: 0.85 }
  return { maxBytes: 64 * MIB, ...watermarks, intervalMs: 60_000, ...overrides }
}

/** Store events that keep what they are told in `seen`. */
export function recordingEvents() {
  const seen = { evicted: { size: 0, ttl: 0 }, corrupt: 0, restarts: 0, warnings: [] }
  return {
    seen,
    evicted: (reason, agesMs) => {
      seen.evicted[reason] += agesMs.length
    },
    corrupt: (entries) => {
      seen.corrupt += entries
    },
    writerRestarted: () => seen.restarts++,
    warning: (message) => seen.warnings.push(message),
  }
}

/** Adds whole-buffer `put` and `get` to a store, and closes it with the test. */
export function forTest(t, store, events) {
  const close = store.close.bind(store)
  let closing
  store.close = () => {
    closing ??= close()
    return closing
  }
  t?.teardown(store.close)
  return Object.assign(store, {
    seen: events.seen,
    put: async (key, bytes, options) =>
      store.write(key, await piecesOf(bytes), { writer: 'test', ...options }),
    has: async (key) => (await store.stat([key]))[0] !== undefined,
    async get(key, form = 'plain') {
      const entry = await store.read(key, form)
      if (!entry) return undefined
      try {
        const pieces = []
        for await (const frame of eachFrame(entry.frames(0))) pieces.push(await codec.decode(frame))
        return Buffer.concat(pieces)
      } finally {
        entry.close()
      }
    },
  })
}

export async function openDisk(t, { dir = tempDir(), hotBytes = MIB, ...policy } = {}) {
  const events = recordingEvents()
  const store = await DiskStore.open({ dir, hotBytes, policy: policyOf(policy) }, codec, events)
  return Object.assign(forTest(t, store, events), { dir })
}

/** The driver for a backend's table of settings. It has sent no request yet. */
export async function driverFor(backend, settings) {
  const options = { prefix: '', timeoutMs: 10_000, onRequest() {}, ...settings }
  const { S3Driver, AzureDriver, GcsDriver } = await import(
    `../../dist/store/bucket/${backend}/${backend}-driver.js`
  )
  if (AzureDriver) return AzureDriver.create({ ...options, accountKey: settings.account_key })
  return S3Driver ? new S3Driver({ ...options, forcePathStyle: true }) : new GcsDriver(options)
}

export async function openBucket(t, backend, settings, { localBytes = 64 * MIB, ...policy } = {}) {
  const { BucketStore } = await import('../../dist/store/bucket/bucket-store.js')
  const events = recordingEvents()
  const local = { dir: tempDir(), hotBytes: MIB, policy: policyOf({ maxBytes: localBytes }) }
  const disk = await DiskStore.open(local, codec, recordingEvents())
  const options = { timeoutMs: 10_000, policy: policyOf(policy), maxBlobBytes: 2 ** 34 }
  const driver = await driverFor(backend, settings)
  return forTest(t, await BucketStore.open(driver, options, disk, codec, events), events)
}

export const openS3 = (t, settings, policy) => openBucket(t, 's3', settings, policy)

export function openMemory(t, policy) {
  const events = recordingEvents()
  return forTest(t, new MemoryStore(policyOf(policy), codec, events), events)
}

/** Has a store's worker throw between two of its steps. `terminate` could catch it in a commit. */
export async function crash(worker) {
  const exited = new Promise((resolve) => worker.once('exit', resolve))
  worker.postMessage('no batch')
  await exited
}
