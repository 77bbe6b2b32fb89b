import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { inParallel } from '../../concurrency/semaphore.js'
import { Codec } from '../../content/codec.js'
import { messageOf, systemCode } from '../../errors.js'
import { isPassing, Refusal } from '../../net/failure.js'
import { retrying } from '../../net/retry.js'
import { readJson, statIfThere } from '../../system/if-there.js'
import type { LocalCache } from './local-cache.js'
import { tryLock, withLock } from './lock.js'
import { type Job, Outbox } from './outbox.js'
import { type Clients, type Remote, RemoteCache, UPLOADS } from './remote-cache.js'
import { noteFailure, noteSuccess, recentTrouble } from './remote-health.js'

const LANES = 4
/** How long a job may wait without a sender, while its background process starts. */
const START_MS = 10_000

/** Staying a little spares the next command of a build the start of another sender. */
const LINGER_MS = 1000

function refusalsFile(local: LocalCache): string {
  return `${local.base}/refusals`
}

/**
 * Sends every job. One that can never succeed is dropped, and any other failure ends the sending.
 */
async function sendOutbox(local: LocalCache, remote: Remote, clients: Clients): Promise<void> {
  await waitAsAsked(local, remote)
  const outbox = Outbox.of(local, remote)
  const server = new RemoteCache(remote, local, clients)
  const codec = await Codec.create()
  const send = async (file: string): Promise<void> => {
    const job = readJson<Job>(file)
    try {
      if (job?.blobs.every((digest) => local.hasBlob(digest))) {
        const marked = server.marked(job.mark)
        await marked.upload(job.blobs, codec)
        const policy = job.isOptional ? { ...UPLOADS, attempts: 1 } : UPLOADS
        for (const { method, route, body } of job.messages)
          await retrying(policy, () => marked.send(method, route, body))
        if (!job.isOptional) noteSuccess(local, remote)
      }
    } catch (error) {
      const isFinal =
        error instanceof Refusal
          ? job?.isOptional || !isPassing(error)
          : systemCode(error) === 'ENOENT'
      if (!isFinal) throw error
      // Only the latest is kept, so that a read-only token cannot fill the disk.
      if (!job?.isOptional) fs.writeFileSync(refusalsFile(local), messageOf(error))
    }
    fs.rmSync(file, { force: true })
  }
  try {
    for (let files = outbox.jobFiles(); files.length > 0; files = outbox.jobFiles()) {
      await inParallel(files, LANES, send)
    }
  } catch (error) {
    noteFailure(local, remote, error)
    throw error
  }
}

/** Honours a Retry-After that another process has had. */
async function waitAsAsked(local: LocalCache, remote: Remote): Promise<void> {
  const trouble = recentTrouble(local, remote)
  if (trouble?.state !== 'down' || !trouble.hasAskedToWait) return
  const leftMs = trouble.atMs + (trouble.downMs ?? 0) - Date.now()
  if (leftMs > UPLOADS.maxWaitMs)
    throw new Error(`${trouble.cause}, and asks for ${Math.ceil(leftMs / 1000)} s more`)
  await setTimeout(leftMs)
}

/** Sends jobs for as long as they keep coming, unless another sender is at work. */
export async function keepSending(
  local: LocalCache,
  remote: Remote,
  clients: Clients = new Map(),
): Promise<void> {
  const outbox = Outbox.of(local, remote)
  // It looks once more after letting go, since a job added before that started no sender.
  while (outbox.jobFiles().length > 0) {
    const release = tryLock(outbox.lockFile)
    if (!release) return
    try {
      for (let idleSince = Date.now(); Date.now() - idleSince < LINGER_MS; await setTimeout(50)) {
        if (outbox.jobFiles().length === 0) continue
        await sendOutbox(local, remote, clients)
        idleSince = Date.now()
      }
    } finally {
      release()
    }
  }
}

/** Waits for all uploads, and sends what is left for `remote`. Resolves to what went wrong. */
export async function flush(local: LocalCache, remote: Remote | undefined): Promise<string[]> {
  const problems: string[] = []
  const ours = remote && Outbox.of(local, remote)
  if (ours && ours.jobFiles().length > 0) {
    const send = () => sendOutbox(local, remote, new Map())
    await withLock([ours.lockFile], send).catch((error) => problems.push(messageOf(error)))
  }
  let unsent = 0
  for (const outbox of Outbox.all(local)) {
    const isOurs = outbox.dir === ours?.dir
    const isAwaited = (file: string): boolean =>
      Date.now() - (statIfThere(file)?.mtimeMs ?? 0) < START_MS
    while (!isOurs && outbox.jobFiles().some((file) => outbox.isBeingSent || isAwaited(file)))
      await setTimeout(25)
    unsent += outbox.jobFiles().length
  }
  if (unsent > 0) problems.push(`${unsent} uploads are still waiting for their server`)
  if (fs.existsSync(refusalsFile(local))) {
    problems.push(`an upload was refused: ${fs.readFileSync(refusalsFile(local), 'utf8')}`)
    fs.rmSync(refusalsFile(local), { force: true })
  }
  return problems
}
