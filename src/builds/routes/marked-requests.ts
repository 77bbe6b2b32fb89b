import type { FastifyRequest } from 'fastify'
import { LRUCache } from 'lru-cache'
import { isAllowed } from '../../auth/identity.js'
import type { Moved } from '../../cache/events.js'
import { isRewritableKey } from '../../content/rewritable-key.js'
import { orUndefined } from '../../errors.js'
import type { Kind } from '../../store/key.js'
import type { BuildCapture } from '../capture/capture.js'
import type { Origin } from '../capture/traffic-buffer.js'
import { withVouchedUser } from '../news.js'
import type { Cause } from '../schemas/builds.js'
import { mark } from '../schemas/marks.js'
import { causesBehind } from './reason-causes.js'

export interface ReportedMiss {
  /** The key of its result. */
  action: string
  reasons: readonly string[]
  ranMs?: number
  /** It ran because the server had not answered. */
  isUnanswered?: boolean
}

const [BUILD_HEADER, HIT_HEADER] = ['x-aria-cache-build', 'x-aria-cache-hit']
const HIT = /^([0-9a-f]{64}) (\d{1,15})$/
const TOOL = { toolName: 'aria-run', toolVersion: '' }
const UNANSWERED: Cause = { kind: 'unknown', detail: 'the cache did not answer in time' }
/** A client can state any duration, and one absurd figure would drown all others. */
const MAX_RAN_MS = 24 * 3_600_000
/** A build's facts are passed on again after this, in case the database was down. */
const RETELL_MS = 60_000

/** Adds the HTTP requests that `aria-run` has marked to their builds. A bad mark is ignored. */
export class MarkedRequests {
  readonly #told = new LRUCache<string, true>({ max: 1000, ttl: RETELL_MS })

  constructor(private readonly capture: Pick<BuildCapture, 'traffic' | 'addFacts'>) {}

  /** For each request that was answered with 200. */
  noteServed(request: FastifyRequest, kind: Kind, moved: Moved): void {
    const { headers, method, params } = request
    if (!headers[BUILD_HEADER] || method === 'POST') return
    const origin = this.originOf(request)
    if (!origin) return
    const { traffic } = this.capture
    if (moved.sentBytes + moved.receivedBytes > 0) traffic.addBytes(origin, moved)
    const [, hitKey, savedMs] = HIT.exec(String(headers[HIT_HEADER])) ?? []
    if (hitKey) traffic.addHit(origin, hitKey, Math.min(Number(savedMs), MAX_RAN_MS))
    const { hash = '' } = params as { hash?: string }
    // What is under a rewritable key only leads to results.
    if (kind === 'ac' && method === 'PUT' && !isRewritableKey(hash))
      traffic.addAction(origin, hash.toLowerCase(), { isStored: true })
  }

  noteMiss(origin: Origin, { action, reasons, isUnanswered, ...miss }: ReportedMiss): void {
    const ranMs = Math.min(Math.round(miss.ranMs ?? 0), MAX_RAN_MS)
    const named = causesBehind(reasons, origin.metadata.mnemonic)
    const causes = named.length > 0 ? named : isUnanswered ? [UNANSWERED] : undefined
    // It has missed before it ran. The client's own clock need not agree with ours.
    const atMs = Date.now() - ranMs
    this.capture.traffic.addAction(origin, action, { lookup: 'miss', atMs, ranMs, causes })
  }

  /** The build is then shown as partial. */
  noteLoss(origin: Origin): void {
    this.capture.traffic.addDrop(origin)
  }

  /** Undefined unless the request names a build, whose facts it then passes on. */
  originOf({ headers, identity, caller }: FastifyRequest): Origin | undefined {
    const header = headers[BUILD_HEADER]
    if (typeof header !== 'string') return undefined
    const sent = orUndefined(() => JSON.parse(Buffer.from(header, 'base64url').toString()))
    const { data } = mark.safeParse(sent)
    if (!data) return undefined
    const { id: buildId, target, mnemonic, ...facts } = data
    const { name: credential, namespace } = caller
    const key = `${buildId}\n${namespace}\n${credential}`
    if (!this.#told.has(key)) {
      this.#told.set(key, true)
      const mayWrite = isAllowed(identity, 'write', namespace)
      this.capture.addFacts(
        { buildId, credential, namespace, mayWrite },
        withVouchedUser(facts, identity),
      )
    }
    const metadata = { buildId, target, mnemonic, isForEvents: false, toolDetails: TOOL }
    return { metadata, identity, caller }
  }
}
