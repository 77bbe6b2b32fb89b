/** Gathers a worker's traffic by build, between two reports. */
import { type Identity, isAllowed } from '../../auth/identity.js'
import type { Caller } from '../../cache/caller.js'
import type { Moved } from '../../cache/events.js'
import type { ActionTraffic } from '../news.js'
import type { TargetFigures } from '../schemas/builds.js'
import { KnownActions } from './known-actions.js'
import { bytesOf, type Gathered, type Heading } from './reports.js'
import { type Metadata, toolOf } from './request-metadata.js'

/** Who has made a call, and for which build and target. */
export interface Origin {
  metadata: Metadata
  identity: Identity
  caller: Pick<Caller, 'name' | 'namespace' | 'fallbacks'>
}

export type ActionNews = Partial<
  Omit<ActionTraffic, 'action' | 'target' | 'mnemonic' | `${string}Bytes`>
>

export interface BufferListener {
  /** Something waits to be taken. With `isUrgent`, much does. */
  waiting(isUrgent: boolean): void
  dropped(): void
}

const MIB = 1024 * 1024
/** One credential gets less, so that it cannot shut out the others. */
const [MAX_BYTES, MAX_OWN_BYTES, URGENT_BYTES] = [32 * MIB, 16 * MIB, 4 * MIB]
const BUILD_BYTES = 2048
/** Kept for builds that have only to say that they are partial. */
const PARTIAL_BYTES = 2 * MIB
const MAX_BACKLOG = 20_000
/** How many of the backlog are taken at a time. */
const [BACKLOG_STEP, BUSY_BACKLOG_STEP] = [2500, 100]

/**
 * A hit only adds to its target's figures. That its action is stored matters to the records too,
 * but costs them as much as the hit costs us. So they are told that only now and then, from a
 * backlog that gives way to requests.
 */
export class TrafficBuffer {
  #builds = new Map<string, Gathered>()
  readonly #ownBytes = new Map<string, number>()
  readonly #known = new KnownActions()
  readonly #backlog: [Heading, ActionTraffic][] = []
  #bytes = 0

  constructor(private readonly listener: BufferListener) {}

  addHit(origin: Origin, action: string, ranMs: number | undefined): void {
    const build = this.#buildOf(origin)
    const figures = build && this.#figuresOf(build, origin.metadata)
    if (!figures) return
    figures.hits++
    figures.savedMs += ranMs ?? 0
    // One that finds no room stays unknown, and has its turn with a later hit.
    if (this.#backlog.length < MAX_BACKLOG && this.#known.add(origin.caller.namespace, action))
      this.#backlog.push([build.heading, { ...actionOf(figures, action), lookup: 'hit', ranMs }])
  }

  addBytes(origin: Origin, { sentBytes, receivedBytes }: Moved): void {
    const build = this.#buildOf(origin)
    const figures = build && this.#figuresOf(build, origin.metadata)
    if (!figures) return
    figures.downloadedBytes += sentBytes
    figures.uploadedBytes += receivedBytes
  }

  /** For all but a hit. */
  addAction(origin: Origin, action: string, news: ActionNews): void {
    const build = this.#buildOf(origin)
    if (!build) return
    const known = build.actions.get(action) ?? actionOf(origin.metadata, action)
    const merged = { ...known, ...news, ...(news.isStored && { storedMs: Date.now() }) }
    if (!this.#makeRoom(build, bytesOf(merged))) return
    build.actions.set(action, merged)
    if (news.isStored) this.#known.add(origin.caller.namespace, action)
  }

  /** For traffic that was given up before it came here. */
  addDrop(origin: Origin): void {
    const build = this.#buildOf(origin)
    if (build) this.#drop(build)
  }

  take(isBusy: boolean): Gathered[] {
    const builds = this.#builds
    const step = isBusy ? BUSY_BACKLOG_STEP : BACKLOG_STEP
    for (const [heading, hit] of this.#backlog.splice(0, step)) {
      const { buildId, credential, namespace } = heading.sender
      const key = keyOf(buildId, credential, namespace)
      const build = builds.get(key) ?? emptyBuild(heading)
      builds.set(key, build)
      if (!build.actions.has(hit.action)) build.actions.set(hit.action, hit)
    }
    this.#builds = new Map()
    this.#ownBytes.clear()
    this.#bytes = 0
    this.#known.forgetIfDue()
    if (this.#backlog.length > 0) this.listener.waiting(false)
    return [...builds.values()]
  }

  #buildOf(origin: Origin): Gathered | undefined {
    const { name, namespace } = origin.caller
    const key = keyOf(origin.metadata.buildId, name, namespace)
    let build = this.#builds.get(key)
    if (build) return build
    if (!this.#weigh(name, BUILD_BYTES, PARTIAL_BYTES)) return void this.listener.dropped()
    build = emptyBuild(headingOf(origin))
    this.#builds.set(key, build)
    return build
  }

  #figuresOf(build: Gathered, { target, mnemonic }: Metadata): TargetFigures | undefined {
    const key = `${target}\n${mnemonic}`
    let figures = build.figures.get(key)
    if (figures) return figures
    figures = {
      target,
      mnemonic,
      hits: 0,
      misses: 0,
      savedMs: 0,
      downloadedBytes: 0,
      uploadedBytes: 0,
    }
    if (!this.#makeRoom(build, bytesOf(figures))) return undefined
    build.figures.set(key, figures)
    return figures
  }

  #makeRoom(build: Gathered, bytes: number): boolean {
    const fits = this.#weigh(build.heading.sender.credential, bytes)
    if (!fits) this.#drop(build)
    return fits
  }

  #weigh(credential: string, bytes: number, spareBytes = 0): boolean {
    const ownBytes = (this.#ownBytes.get(credential) ?? 0) + bytes
    if (this.#bytes + bytes > MAX_BYTES + spareBytes || ownBytes > MAX_OWN_BYTES + spareBytes)
      return false
    this.#ownBytes.set(credential, ownBytes)
    this.#bytes += bytes
    this.listener.waiting(this.#bytes > URGENT_BYTES)
    return true
  }

  #drop(build: Gathered): void {
    build.isPartial = true
    this.listener.dropped()
  }
}

function keyOf(buildId: string, credential: string, namespace: string): string {
  return `${buildId}\n${namespace}\n${credential}`
}

function emptyBuild(heading: Heading): Gathered {
  return { heading, actions: new Map(), figures: new Map(), isPartial: false }
}

function headingOf({ metadata, identity, caller }: Origin): Heading {
  const { name: credential, namespace, fallbacks } = caller
  const mayWrite = isAllowed(identity, 'write', namespace)
  return {
    sender: { buildId: metadata.buildId, credential, namespace, mayWrite },
    reach: { fallbacks, readable: identity.grants.read ?? [] },
    tool: toolOf(metadata),
  }
}

function actionOf(
  { target, mnemonic }: Pick<Metadata, 'target' | 'mnemonic'>,
  action: string,
): ActionTraffic {
  return { action, target, mnemonic, atMs: Date.now(), downloadedBytes: 0, uploadedBytes: 0 }
}
