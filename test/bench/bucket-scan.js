// Runs one eviction over a made-up listing of ten million objects, and prints its peak memory.
import { setImmediate } from 'node:timers/promises'
import { limitHeapGrowth } from '../../dist/runtime/heap-growth.js'
import { EvictionRun } from '../../dist/store/bucket/eviction/eviction-run.js'
import { ObjectNames } from '../../dist/store/bucket/object-names.js'
import { policyOf } from '../support/stores.js'
import { memoryMib } from './rig/servers.js'

const [OBJECTS, OBJECT_BYTES, PAGE] = [10_000_000, 50_000, 1000]
const names = new ObjectNames('')
const nowMs = Date.now()
const objectAt = (n) => ({
  name: `${names.root}cas/_/${String(n).padStart(64, '0')}`,
  bytes: OBJECT_BYTES,
  modifiedMs: nowMs - 10_000 - ((n * 7919) % 3_000_000),
})

let deleted = 0
const bucket = {
  names,
  nowMs: () => nowMs,
  async deleteMany(doomed) {
    deleted += doomed.length
    return new Map()
  },
  async *pages(_prefix, start = 0) {
    for (let from = start; from < OBJECTS; from += PAGE) {
      await setImmediate() // Timers run between pages, as they do while S3 answers.
      yield { objects: Array.from({ length: PAGE }, (_, n) => objectAt(from + n)), start: from }
    }
  },
}
const { signal } = new AbortController()
const lease = { state: { horizonMs: 0 }, publish: async () => {}, signal }
const policy = policyOf({ maxBytes: OBJECTS * OBJECT_BYTES })

limitHeapGrowth() // As `serve` does.
const beforeMib = memoryMib(process, 'VmHWM')
const { bytes } = await new EvictionRun(bucket, policy, lease, { evicted() {} }, signal).run()
console.log({
  node: process.version,
  deleted,
  shareLeft: bytes / policy.maxBytes,
  beforeMib,
  peakMib: memoryMib(process, 'VmHWM'),
})
