// The thread that makes every change to a disk store: group commit, indexing, eviction and
// compaction. With one writer they need no locks, and the serving thread never waits on a sync.
import { type MessagePort, parentPort, receiveMessageOnPort, workerData } from 'node:worker_threads'
import { Codec } from '../../content/codec.js'
import { NamespaceRules } from '../eviction/namespace-rules.js'
import { IndexDamaged } from './format/index-db.js'
import { Layout } from './format/layout.js'
import { dropLostBlobs, dropLostRecords, indexNewRecords } from './repair/recovery.js'
import { planSpace } from './space-plan.js'
import { BatchWriter, failedReply } from './writer/batch-writer.js'
import { DiskUsage } from './writer/disk-usage.js'
import { Evictor } from './writer/evictor.js'
import { FolderWatch, type Part } from './writer/folder-watch.js'
import { RecordStore } from './writer/record-store.js'
import type { Batch, Notice, Opening, Reply, WriterSetup } from './writer-messages.js'

const COMMIT_INTERVAL_MS = 1000
/** How long reclaiming runs before waiting writes get their turn. */
const SLICE_MS = 2

class WriterThread {
  readonly #recordStore: RecordStore
  readonly #writer: BatchWriter
  readonly #diskUsage: DiskUsage
  readonly #evictor: Evictor
  readonly #watch: FolderWatch
  readonly #timer: NodeJS.Timeout
  /** One at a time, since two could compact the same segment. */
  readonly #runs: { id: number; steps: Generator<void, boolean> }[] = []
  #isReady = false
  #hasFolder = true
  #commitsSent = 0n

  constructor(
    private readonly port: MessagePort,
    private readonly setup: WriterSetup,
    { claim, changedParts }: Opening,
    codec: Codec,
  ) {
    const { dir, salt, policy } = setup
    const rules = new NamespaceRules(policy)
    const plan = planSpace(policy.maxBytes, policy)
    this.#recordStore = new RecordStore(new Layout(dir), salt, plan, rules, {
      committing: (commit) => this.#commitInStep(commit),
      segmentRemoved: (id) => this.#tell({ type: 'segment-removed', id }),
    })
    let lost = indexNewRecords(this.#recordStore) + dropLostRecords(this.#recordStore)
    if (changedParts.includes('blobs/')) lost += dropLostBlobs(this.#recordStore)
    const detail = 'files are missing or cut short'
    if (lost > 0) this.#tell({ type: 'corrupt', entries: lost, detail })
    this.#watch = new FolderWatch(this.#recordStore, claim)
    this.#writer = new BatchWriter(this.#recordStore, codec)
    this.#diskUsage = new DiskUsage(this.#recordStore)
    this.#evictor = new Evictor(this.#recordStore, this.#diskUsage, rules, {
      evicted: (reason, agesMs, bytes) => this.#tell({ type: 'evicted', reason, agesMs, bytes }),
      corrupt: (entries, detail) => this.#tell({ type: 'corrupt', entries, detail }),
    })

    this.#isReady = true
    this.#announceCommit()
    this.#tick()
    this.#timer = setInterval(() => this.#tick(), COMMIT_INTERVAL_MS)
    port.on('message', (batch: Batch) => this.#receive(batch))
  }

  #receive(first: Batch): void {
    const batches = [first]
    for (let next = receiveMessageOnPort(this.port); next; next = receiveMessageOnPort(this.port)) {
      batches.push(next.message)
    }
    if (this.#hasFolder) this.#apply(batches)
    for (const { commands, ids } of batches) {
      for (const [at, command] of commands.entries()) {
        if (command.op === 'close') return void this.#close()
        if (command.op !== 'reclaim') continue
        const run = { id: ids[at] as number, steps: this.#evictor.run(command) }
        if (this.#runs.push(run) === 1) setImmediate(() => this.#reclaimSlice())
      }
    }
  }

  #apply(batches: Batch[]): void {
    const replies = this.#writer.apply(batches)
    const hasFormat = replies.length === 0 || this.#watch.hasFormat
    const isDoubtful =
      !hasFormat ||
      replies.some((reply) => 'failure' in reply) ||
      batches.some(({ commands }) => commands.some(({ op }) => op === 'look' || op === 'discard'))
    const parts = isDoubtful ? this.#watch.changedParts() : []
    if (parts.length > 0) {
      // What it does not answer is asked of the next writer.
      const looks = batches.flatMap(({ commands, ids }) =>
        ids.filter((_, at) => commands[at]?.op === 'look'),
      )
      this.#report(
        replies.filter((one) => hasFormat && 'outcome' in one && !looks.includes(one.id)),
      )
      return void this.#loseFolder(parts)
    }
    if (isDoubtful) this.#replan()
    if (replies.length > 0) this.#report(replies)
  }

  #reclaimSlice(): void {
    const [run] = this.#runs
    if (!run || !this.#hasFolder) return
    const { id, steps } = run
    const deadline = performance.now() + SLICE_MS
    let reply: Reply | undefined
    try {
      while (!reply && performance.now() < deadline) {
        const step = steps.next()
        if (step.done) reply = { id, outcome: step.value }
      }
    } catch (error) {
      reply = failedReply(id, error)
    }
    if (reply) this.#runs.shift()
    if (this.#runs.length > 0) setImmediate(() => this.#reclaimSlice())
    this.#report(reply ? [reply] : [])
  }

  #tick(): void {
    if (!this.#hasFolder) return
    const parts = this.#watch.changedParts()
    if (parts.length > 0) return void this.#loseFolder(parts)
    this.#recordStore.tryCommit()
    this.#recordStore.tombstones.trySettle()
    this.#replan()
    this.#report([])
  }

  #loseFolder(parts: Part[]): void {
    this.#hasFolder = false
    this.#tell({ type: 'folder-changed', parts })
  }

  /** Follows the volume's free space, which others may take or give back at any time. */
  #replan(): void {
    const { policy, reserved } = this.setup
    this.#diskUsage.measureOverhead()
    const reservedBytes = Number(Atomics.load(reserved, 0))
    const capacityBytes = Math.min(policy.maxBytes, this.#diskUsage.reachableBytes(reservedBytes))
    this.#recordStore.plan = planSpace(capacityBytes, policy)
  }

  /**
   * LMDB cannot reuse pages that the serving thread's snapshot still sees. Staying at most one commit
   * ahead of that thread bounds the growth of the index file, which never shrinks.
   */
  #commitInStep(commit: () => void): void {
    if (!this.#isReady) return void commit()
    const { commitsSeen } = this.setup
    const seen = Atomics.load(commitsSeen, 0)
    if (this.#commitsSent - seen > 1n) Atomics.wait(commitsSeen, 0, seen, 1000)
    commit()
    this.#diskUsage.measureOverhead()
    this.#announceCommit()
  }

  #announceCommit(): void {
    this.#commitsSent++
    this.#tell({ type: 'committed' })
  }

  #report(replies: Reply[]): void {
    const { pendingIndex, plan } = this.#recordStore
    const { entries, logicalBytes } = pendingIndex.totals
    const { bytes: diskBytes, overheadBytes } = this.#diskUsage
    const state = {
      entries,
      logicalBytes,
      diskBytes,
      overheadBytes,
      capacityBytes: plan.capacityBytes,
      newestUseMs: pendingIndex.newestUseMs,
      ruleUses: pendingIndex.ruleUses.all,
    }
    this.#tell({ type: 'report', changes: pendingIndex.takeChanges(), replies, state })
  }

  #tell(notice: Notice): void {
    this.port.postMessage(notice)
  }

  async #close(): Promise<void> {
    clearInterval(this.#timer)
    for (const { steps } of this.#runs.splice(0)) steps.return(false)
    // The folder may be another's by now. The next writer recovers as after a crash.
    await (this.#hasFolder ? this.#recordStore.close() : this.#recordStore.abandon())
    this.port.close()
  }
}

const port = parentPort as MessagePort
process.on('uncaughtExceptionMonitor', (error) => {
  if (!(error instanceof IndexDamaged)) return
  port.postMessage({ type: 'index-damaged', detail: error.message } satisfies Notice)
})
const setup: WriterSetup = workerData
const codec = await Codec.create(setup.compression)
port.once('message', (opening: Opening) => new WriterThread(port, setup, opening, codec))
