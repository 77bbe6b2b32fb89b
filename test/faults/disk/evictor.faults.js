import fs from 'node:fs'
import t from 'tap'
import { claimFolder } from '../../../dist/store/disk/folder/folder.js'
import { planSpace } from '../../../dist/store/disk/space-plan.js'
import { DiskUsage } from '../../../dist/store/disk/writer/disk-usage.js'
import { Evictor } from '../../../dist/store/disk/writer/evictor.js'
import { RecordStore } from '../../../dist/store/disk/writer/record-store.js'
import { NamespaceRules } from '../../../dist/store/eviction/namespace-rules.js'
import { packKey } from '../../../dist/store/key.js'
import { encodeSmallRecord } from '../../../dist/store/record.js'
import { chance } from '../../support/chance.js'
import { MIB, seeded, tempDir } from '../../support/data.js'
import { keyOf, policyOf, recordingEvents } from '../../support/stores.js'

const policy = policyOf({ maxBytes: 16 * MIB })
const plan = { ...planSpace(policy.maxBytes, policy), commitEntries: 512 }
const below = chance('reclaimer')

/** A record store and its evictor without a thread, so that a test decides what happens between steps. */
async function openRecordStore(t) {
  const folder = await claimFolder(tempDir())
  const recordStore = new RecordStore(folder.layout, folder.salt, plan)
  t.teardown(() => recordStore.close().then(() => folder.release()))
  const diskUsage = new DiskUsage(recordStore)
  let nextId = 0
  const record = (bytes) => {
    const frame = { zstd: seeded(nextId, bytes), offset: 0, logicalBytes: bytes }
    return encodeSmallRecord({ key: packKey(keyOf(nextId++)), writer: 'w' }, frame, folder.salt)
  }
  return {
    recordStore,
    record,
    /** Fills to the high watermark, with an order of use that is not the order on disk. */
    fill() {
      while (diskUsage.bytes < plan.highBytes) {
        const used = () => ({ ...record(4000), usedMs: Date.now() - below(100_000) })
        recordStore.append(Array.from({ length: 20 }, used))
      }
      recordStore.commit()
      diskUsage.measureOverhead()
    },
    evictor: new Evictor(recordStore, diskUsage, new NamespaceRules(policy), recordingEvents()),
    check() {
      t.ok(diskUsage.bytes <= plan.lowBytes, 'the target is reached')
      t.ok(
        recordStore.pendingIndex.totals.logicalBytes > 0.6 * plan.lowBytes,
        'and most entries stay',
      )
    },
  }
}

t.test('a run counts the space that a delete frees meanwhile', async (t) => {
  const { recordStore, record, fill, evictor, check } = await openRecordStore(t)
  const large = record(2 * MIB)
  const upload = `${recordStore.layout.incomingDir}/large`
  fs.writeFileSync(upload, large.bytes)
  recordStore.adopt(upload, large.header, Date.now() + 60_000)
  fill()
  const steps = evictor.run({ targetBytes: plan.lowBytes, nowMs: Date.now() })
  steps.next()
  recordStore.remove([large.header.key], { durably: true })
  Array.from(steps)
  check()
})

t.test('run after run stops near its target', async (t) => {
  const { fill, evictor, check } = await openRecordStore(t)
  for (let run = 0; run < 12; run++) {
    fill()
    Array.from(evictor.run({ targetBytes: plan.lowBytes, nowMs: Date.now() }))
    check()
  }
})
