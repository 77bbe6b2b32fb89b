import type { BuildCapture } from '../../builds/capture/capture.js'
import { isBuildId } from '../../builds/capture/client-text.js'
import { refusalOfSize } from '../../builds/capture/uploaded-log.js'
import { namespaceIn } from '../../builds/events/cache-options.js'
import { ChosenFields } from '../../builds/events/chosen-fields.js'
import { type BuildFacts, type Sender, withVouchedUser } from '../../builds/news.js'
import type { EventRequest } from '../../proto/generated/build-events.js'
import type { Call } from '../../routing/grpc/call.js'
import { parseNamespace } from '../../store/namespace.js'
import { parseResourceName } from '../reapi/resource-name.js'

/** Well within the silence after which the records no longer take a build to be running. */
const REFRESH_MS = 60_000
/** Bazel's events make about ten. What comes after these is reported with a refresh, or the end. */
const MAX_REPORTS = 50
const BYTESTREAM_URI = /^bytestream:\/\/[^/]*\/(.*)$/

/**
 * Reports a build for as long as one stream brings its events. After a break, another stream goes
 * on with them, perhaps on another replica. Each report has all that this one knows.
 */
export class FollowedBuild {
  readonly #fields: ChosenFields
  #buildId: string | undefined
  #projectId: string | undefined
  #lastNumber = 0
  #reports = 0
  #hasLog = false
  #logRefusal: string | undefined
  #timer: NodeJS.Timeout | undefined

  constructor(
    private readonly call: Call,
    private readonly capture: BuildCapture,
    private readonly basePath: string,
  ) {
    this.#fields = new ChosenFields(call.work)
  }

  /** It never throws: what cannot be read is dropped. */
  async add({ orderedBuildEvent, projectId }: EventRequest): Promise<void> {
    const { streamId, sequenceNumber = 0, event } = orderedBuildEvent ?? {}
    if (sequenceNumber <= this.#lastNumber) return
    const isFirst = this.#lastNumber === 0
    this.#lastNumber = sequenceNumber
    if (isFirst) this.#begin(streamId?.invocationId ?? '', projectId)
    if (!this.#buildId) return this.capture.countDrop('events', 'malformed')
    let hasNews = isFirst
    try {
      if (event?.bazelEvent && (await this.#fields.add(event.bazelEvent.value))) hasNews = true
      if (this.#fields.logUri && !this.#hasLog) this.#readLog(this.#buildId, this.#fields.logUri)
    } catch {
      this.capture.countDrop('events', 'malformed')
    }
    if (hasNews && this.#reports++ < MAX_REPORTS) this.#report('running')
  }

  end(): void {
    clearInterval(this.#timer)
    this.#report('unknown')
  }

  #begin(buildId: string, projectId: string): void {
    if (!isBuildId(buildId)) return
    this.#buildId = buildId
    this.#projectId = projectId || undefined
    this.#timer = setInterval(() => this.#report('running'), REFRESH_MS).unref()
  }

  /** `outcome` holds unless the build has said how it ended. */
  #report(outcome: BuildFacts['outcome']): void {
    if (!this.#buildId) return
    const { cacheOptions, facts } = this.#fields
    const named = this.#projectId ?? (cacheOptions && namespaceIn(cacheOptions, this.basePath))
    const sender = this.#senderOf(this.#buildId, this.#ifAllowed(named))
    this.capture.addFacts(
      sender,
      withVouchedUser({ outcome, log: this.#logRefusal, ...facts }, this.call.identity),
    )
  }

  /** Null for a name that is none of the credential's, so that nobody is shown the build for it. */
  #ifAllowed(name: string | undefined): string | null {
    if (name === undefined) return null
    try {
      const namespace = parseNamespace(name)
      const { call } = this
      return call.may('read', namespace) || call.may('write-blobs', namespace) ? namespace : null
    } catch {
      return null
    }
  }

  #senderOf(buildId: string, namespace: string | null): Sender {
    const mayWrite = namespace !== null && this.call.may('write', namespace)
    return { buildId, credential: this.call.identity?.name ?? '', namespace, mayWrite }
  }

  /** The URI is there even if the upload has failed, or was a reader's. */
  #readLog(buildId: string, uri: string): void {
    this.#hasLog = true
    const [, path] = BYTESTREAM_URI.exec(uri) ?? []
    if (!path) return
    const { instanceName, digest } = parseResourceName(path, 'read')
    this.#logRefusal = refusalOfSize(digest.sizeBytes)?.message
    if (this.#logRefusal) this.capture.countDrop('log', 'too-large')
    if (this.#logRefusal || !this.call.may('read', parseNamespace(instanceName))) return
    const caller = this.call.admit(instanceName, 'read')
    this.capture.readLog(this.#senderOf(buildId, caller.namespace), caller, digest)
  }
}
