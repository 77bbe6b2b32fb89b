import type { Readable, Writable } from 'node:stream'
import { messageOf, orUndefined, systemCode } from '../../errors.js'
import { Journal } from '../journal.js'
import { holdRecentFiles } from '../tiers/holds.js'
import type { Tiers } from '../tiers/tiers.js'
import { GoCache } from './go-cache.js'
import { IncomingBlob } from './incoming-blob.js'
import type { GoRecord } from './record.js'
import { type BodySink, type Request, RequestReader } from './requests.js'

/** Uploads start this soon after a put, and so run beside the build. */
const CHORES_MS = 1000

/**
 * Serves one go command, until it closes or ends. Resolves to its numbers of hits and misses. `warn`
 * gets what the user must be told.
 */
export async function serveGo(
  tiers: Tiers,
  input: Readable,
  output: Writable,
  warn: (message: string) => void,
): Promise<GoCache['counts']> {
  const cache = new GoCache(tiers)
  const pending = new Set<Promise<void>>()
  let incoming: IncomingBlob | undefined
  let closeId: number | undefined
  let hasWarned = false

  const send = (ID: number, fields: object): void =>
    void output.write(`${JSON.stringify({ ID, ...fields })}\n`)
  const answerLater = (ID: number, answer: Promise<object>): void => {
    const done = answer.then((fields) => {
      pending.delete(done)
      send(ID, fields)
    })
    pending.add(done)
  }

  function answerOf(record: GoRecord | undefined): object {
    if (!record) return { Miss: true }
    const OutputID = Buffer.from(record.outputId, 'hex').toString('base64')
    return {
      OutputID,
      Size: record.digest.sizeBytes,
      Time: record.time,
      DiskPath: cache.fileOf(record),
    }
  }

  function get({ ID, ActionID }: Request): void {
    const miss = () => answerOf(undefined)
    try {
      const found = cache.get(hexOf(ActionID))
      if (found instanceof Promise) answerLater(ID, found.then(answerOf).catch(miss))
      else send(ID, answerOf(found))
    } catch {
      send(ID, miss()) // A cache that cannot be read fails no build.
    }
  }

  function put({ ID, ActionID, OutputID, BodySize = 0 }: Request): BodySink {
    const blob = new IncomingBlob(tiers.local)
    incoming = blob
    const store = async (): Promise<object> => {
      const outputId = hexOf(OutputID)
      const digest = blob.finish(outputId, BodySize)
      return answerOf(await cache.put(hexOf(ActionID), outputId, digest))
    }
    return {
      write: (bytes) => blob.write(bytes),
      end: () => answerLater(ID, store().catch(refusal)),
    }
  }

  /** Go drops the error of most puts, and then says only that it cannot find a package. */
  function refusal(error: unknown): object {
    if (systemCode(error) !== undefined && !hasWarned) {
      hasWarned = true
      warn(
        `cannot write to the local cache in ${tiers.local.dir} (${messageOf(error)}). ` +
          'Go needs it to build: set ARIA_CACHE_LOCAL to a writable folder that has room.',
      )
    }
    return { Err: `aria-cache: ${messageOf(error)}` }
  }

  const reader = new RequestReader((request) => {
    if (request.Command === 'put') return put(request)
    if (request.Command === 'get') get(request)
    else if (request.Command === 'close') closeId = request.ID
    else send(request.ID, { Err: 'aria-cache: the commands are get, put and close' })
    return undefined
  })

  const startChores = () => tiers.startChores().catch(() => {}) // The next run starts them.
  const release = holdRecentFiles(tiers.local)
  const timer = setInterval(startChores, CHORES_MS)
  output.on('error', () => input.destroy())
  send(0, { KnownCommands: ['get', 'put', 'close'] })
  try {
    await new Promise<void>((resolve, reject) => {
      for (const event of ['close', 'end', 'error']) input.on(event, () => resolve())
      input.on('data', (chunk: Buffer) => {
        try {
          reader.push(chunk)
          if (closeId !== undefined) resolve()
        } catch (error) {
          reject(error)
        }
      })
    })
  } finally {
    input.destroy()
    incoming?.discard()
    await Promise.all(pending)
    clearInterval(timer)
    release()
    await startChores()
  }
  // If it fails, nothing was stored either, and Go has been told of that.
  orUndefined(() => new Journal(tiers.local).count(cache.counts))
  if (closeId !== undefined) send(closeId, {})
  return cache.counts
}

function hexOf(id: string | undefined): string {
  const hex = Buffer.from(id ?? '', 'base64').toString('hex')
  if (hex === '') throw new Error('an id is missing')
  return hex
}
