import type { IncomingHttpHeaders } from 'node:http'
import { inParallel, Semaphore } from '../../concurrency/semaphore.js'
import type { Digest } from '../../content/digest.js'
import type { Upload } from '../../content/upload.js'
import { readUpTo } from '../../net/bounded-read.js'
import type { EntryKey } from '../../store/key.js'
import { entryPath, hasSafePath, namespacePath } from './entry-paths.js'
import { answeredByAnother, failureFor, type UpstreamEvents, UpstreamFailure } from './failure.js'
import type { Health } from './health.js'
import type { Answer, Link, Request } from './link.js'
import { BATCH_BYTES, decodeBatch, NO_FALLBACKS, PEER, SIZE, VERSION } from '../wire/headers.js'

/** One call takes at most half, so that a long list holds up no other lookup. */
export const LANES = { lookups: 128, ofOneCall: 64, uploads: 32 }
const MAX_HEADER_ATTRIBUTE_BYTES = 2048

/** What the upstream says of an entry. */
export interface Description {
  logicalBytes: number | undefined
  /** Only a peer gives one. */
  version: string | undefined
  /** Turborepo's headers. */
  attributes: Record<string, string>
}

/** Nothing in it is verified. It must be read to its end, or closed. */
export interface Offer extends Description {
  upload: Upload
  close(): void
}

export interface Outgoing extends Pick<Description, 'logicalBytes' | 'attributes'> {
  encoding: 'identity' | 'zstd'
  bodyBytes: number
  body: Buffer | AsyncIterable<Buffer>
}

/** The upstream's entries. Undefined means that it lacks one: all else is an UpstreamFailure. */
export class UpstreamStore {
  readonly #lookups = new Semaphore(LANES.lookups)
  readonly #uploads = new Semaphore(LANES.uploads)

  constructor(
    private readonly link: Link,
    readonly health: Health,
    private readonly events: UpstreamEvents,
    /** Where this server has fallbacks of its own, the upstream's must not get round their checks. */
    private readonly hasFallbacks: (namespace: string) => boolean,
  ) {}

  get takesBatches(): boolean {
    return this.health.dialect === 'peer'
  }

  get takesZstd(): boolean {
    return this.health.dialect === 'peer'
  }

  /** Whether the upstream has a place for the key, as far as is known by now. */
  carries(key: EntryKey): boolean {
    if (key.kind === 'cas' || key.kind === 'ac') return true
    return this.health.dialect !== 'bazel' && hasSafePath(key)
  }

  async get(key: EntryKey): Promise<Offer | undefined> {
    const answer = await this.#askFor('GET', key, () => ({
      ...this.#scopeOf(key.namespace),
      ...(this.takesZstd && { 'accept-encoding': 'zstd' }),
    }))
    if (!answer) return undefined
    const { headers, chunks, close } = answer
    const encoding = headers['content-encoding'] ?? 'identity'
    const description = descriptionOf(key, headers)
    // Without either, a connection that broke would look like the end of a value.
    const hasEnd = headers['content-length'] !== undefined || headers['transfer-encoding']
    if (hasEnd && (encoding === 'identity' || encoding === 'zstd' || encoding === 'gzip')) {
      const upload = { chunks, encoding, declaredBytes: description.logicalBytes } as const
      return { ...description, upload, close }
    }
    close()
    throw this.unusable(
      hasEnd ? 'an entry has an unknown encoding' : 'an entry came without a length',
    )
  }

  async head(
    key: EntryKey,
    scope = this.#scopeOf(key.namespace),
  ): Promise<Description | undefined> {
    const answer = await this.#askFor('HEAD', key, () => scope)
    answer?.close()
    return answer && descriptionOf(key, answer.headers)
  }

  /** At most BATCH_BLOBS. With `asItsClient`, it may find them in any of its own fallbacks. */
  async blobSizes(
    namespace: string,
    hashes: readonly string[],
    asItsClient = false,
  ): Promise<(number | undefined)[]> {
    await this.health.checkUsable()
    const scope = asItsClient ? {} : this.#scopeOf(namespace)
    if (!this.takesBatches || hashes.length === 1) {
      const head = (name: string) => this.head({ kind: 'cas', namespace, name }, scope)
      return (await inParallel(hashes, LANES.ofOneCall, head)).map((one) => one?.logicalBytes)
    }
    return this.#batch(namespace, 'sizes', { hashes }, scope, (bytes) => {
      const { sizes } = JSON.parse(String(bytes))
      return hashes.map((_, at) => (typeof sizes[at] === 'number' ? sizes[at] : undefined))
    })
  }

  /** The zstd of blobs that fit one batch, where it `takesBatches`. */
  readBlobs(namespace: string, digests: readonly Digest[]): Promise<(Buffer | undefined)[]> {
    return this.#batch(namespace, 'read', { digests }, this.#scopeOf(namespace), (bytes) =>
      decodeBatch(bytes, digests.length),
    )
  }

  /** `open` is called when its turn has come. Resolves to false if that has nothing to send. */
  put(key: EntryKey, open: () => Promise<Outgoing | undefined>): Promise<boolean> {
    return this.#uploads.run(async () => {
      await this.health.checkUsable()
      const outgoing = await open()
      if (!outgoing) return false
      const { body, encoding } = outgoing
      const headers = {
        ...outgoing.attributes,
        'content-type': 'application/octet-stream',
        'content-length': outgoing.bodyBytes,
        ...(encoding === 'zstd' && { 'content-encoding': encoding, [SIZE]: outgoing.logicalBytes }),
      }
      try {
        const conflict = await this.#ask({ method: 'PUT', path: entryPath(key), headers, body })
        if (conflict) await this.#checkKept(key, conflict)
      } finally {
        if (!Buffer.isBuffer(body)) await body[Symbol.asyncIterator]().return?.()
      }
      return true
    })
  }

  /** Cuts all that is under way, and fails what comes later. */
  close(): void {
    this.health.stop()
    this.link.close()
  }

  /** Reports content that failed a check. */
  unusable(cause: string): UpstreamFailure {
    const failure = new UpstreamFailure('corrupt', cause)
    this.report(failure)
    return failure
  }

  /** Reports a failure that came after the answer's start. */
  report(failure: UpstreamFailure): void {
    this.events.asked('GET', failure.reason)
    this.health.doubt(failure)
  }

  /**
   * With 409 a cache keeps an earlier entry, which then takes the place of ours here too. But to a
   * WebDAV server it means that the entry's folder is missing.
   */
  async #checkKept(key: EntryKey, conflict: Answer): Promise<void> {
    conflict.close()
    if (this.health.dialect !== 'bazel' || (await this.head(key))) return
    const failure = failureFor('PUT', conflict.status)
    this.health.doubt(failure)
    throw failure
  }

  #scopeOf(namespace: string): Record<string, string> {
    return this.hasFallbacks(namespace) ? { [NO_FALLBACKS]: '1' } : {}
  }

  async #batch<Result>(
    namespace: string,
    route: string,
    query: object,
    scope: Record<string, string>,
    decode: (bytes: Buffer) => Result,
  ): Promise<Result> {
    const path = `${namespacePath(namespace)}/v1/blobs/${route}`
    const headers = { ...scope, 'content-type': 'application/json' }
    const body = Buffer.from(JSON.stringify(query))
    const answer = await this.#lookUp(() => ({ method: 'POST', path, headers, body }))
    try {
      return decode((answer && (await readUpTo(answer.chunks, 2 * BATCH_BYTES))) as Buffer)
    } catch (error) {
      if (!(error instanceof UpstreamFailure))
        throw this.unusable('its answer to a batch is malformed')
      this.report(error)
      throw error
    }
  }

  #askFor(method: 'GET' | 'HEAD', key: EntryKey, headers: () => Request['headers']) {
    return this.#lookUp(() =>
      this.carries(key) ? { method, path: entryPath(key), headers: headers() } : undefined,
    )
  }

  /** The request is made once the dialect is known. */
  #lookUp(makeRequest: () => Request | undefined): Promise<Answer | undefined> {
    return this.#lookups.run(async () => {
      await this.health.checkUsable()
      const request = makeRequest()
      return request && this.#ask(request)
    })
  }

  /** A proxy's error page is not an entry, nor word that one is gone or stored. */
  #isItsOwn({ status, headers }: Answer): boolean {
    if (status >= 300 && status !== 404) return true
    if (this.health.dialect === 'peer') return headers[PEER] !== undefined
    return status !== 200 || !/^text\/html/i.test(headers['content-type'] ?? '')
  }

  async #ask(request: Request): Promise<Answer | undefined> {
    const { method } = request
    const startMs = performance.now()
    const answer = await this.link.request(request).catch((failure: UpstreamFailure) => {
      this.events.asked(method, failure.reason)
      if (method === 'PUT') this.health.doubt(failure)
      else this.health.unanswered(failure, startMs)
      throw failure
    })
    this.health.answered()
    const isStranger = !this.#isItsOwn(answer)
    const outcome = isStranger ? undefined : outcomeOf(method, answer.status)
    if (outcome !== 'found') answer.close()
    if (outcome) {
      this.events.asked(method, outcome)
      return outcome === 'found' ? answer : undefined
    }
    const failure = isStranger
      ? answeredByAnother(answer.status)
      : failureFor(method, answer.status)
    this.events.asked(method, failure.reason)
    this.health.doubt(failure)
    throw failure
  }
}

function outcomeOf(method: Request['method'], status: number) {
  if (method === 'PUT' && status === 409) return 'found'
  if (method === 'PUT') return status >= 200 && status < 300 ? 'stored' : undefined
  if (status === 200) return 'found'
  return method !== 'POST' && (status === 404 || status === 204) ? 'missing' : undefined
}

function descriptionOf({ kind }: EntryKey, headers: IncomingHttpHeaders): Description {
  const isPlain = (headers['content-encoding'] ?? 'identity') === 'identity'
  const length = String(isPlain ? headers['content-length'] : headers[SIZE])
  const version = String(headers[VERSION])
  const echoed = Object.entries(headers).filter(
    ([name]) => kind === 'turbo' && name.startsWith('x-artifact-'),
  )
  const attributes = Object.fromEntries(echoed) as Record<string, string>
  const fits = Buffer.byteLength(JSON.stringify(attributes)) <= MAX_HEADER_ATTRIBUTE_BYTES
  return {
    logicalBytes: /^\d{1,15}$/.test(length) ? Number(length) : undefined,
    version: /^[\d-]{1,40}$/.test(version) ? version : undefined,
    attributes: fits ? attributes : {},
  }
}
