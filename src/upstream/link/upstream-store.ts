import type { Download } from '../../cache/download.js'
import { attributesOf, clientAttributes } from '../../cache/provenance.js'
import { Semaphore } from '../../concurrency/semaphore.js'
import type { Upload } from '../../content/upload.js'
import { orUndefined } from '../../errors.js'
import { readUpTo } from '../../net/bounded-read.js'
import { ChunkList } from '../../store/chunk-list.js'
import type { EntryKey } from '../../store/key.js'
import type { Reports } from '../reports.js'
import { LIST_LIMIT, LIST_TYPE } from '../wire/chunks.js'
import { type Origin, originHeaders, PEER, SIZE } from '../wire/headers.js'
import { type Description, descriptionOf } from './description.js'
import { entryPath, hasSafePath } from './entry-paths.js'
import { answeredByAnother, failureFor, UpstreamFailure } from './failure.js'
import type { Health } from './health.js'
import type { Answer, Link, Request } from './link.js'

/** One call takes at most half, so that a long list holds up no other lookup. */
export const LANES = { lookups: 128, ofOneCall: 64, uploads: 32 }
/** bazel-remote answers a HEAD with a length of -1 for a blob that only its own backend has. */
const NO_LENGTH = 'HPE_INVALID_CONTENT_LENGTH'

/** Nothing in it is verified. It must be read to its end, or closed. */
export interface Offer extends Description {
  upload: Upload
  close(): void
}

/** In place of a spliced blob's content. Nothing in it is verified. */
export interface ListOffer extends Description {
  list: ChunkList
}

interface Outgoing extends Download {
  origin: Required<Origin>
  type: string
}

/** The upstream's entries. Undefined means that it lacks one: all else is an UpstreamFailure. */
export class UpstreamStore {
  readonly #lookups = new Semaphore(LANES.lookups)
  readonly #uploads = new Semaphore(LANES.uploads)

  constructor(
    private readonly link: Link,
    readonly health: Health,
    private readonly reports: Reports,
    /** The one that a cache of another kind stands for, or `*`. */
    private readonly ownNamespace: string,
  ) {}

  /** It then takes batches and zstd, and every kind of entry. */
  get isAria(): boolean {
    return this.health.dialect === 'aria'
  }

  /** As far as is known by now. */
  hasNamespace(namespace: string): boolean {
    return this.health.dialect !== 'bazel' || [namespace, '*'].includes(this.ownNamespace)
  }

  /** Whether the upstream has a place for the key, as far as is known by now. */
  carries(key: EntryKey): boolean {
    if (key.kind === 'cas' || key.kind === 'ac') return this.hasNamespace(key.namespace)
    return this.health.dialect !== 'bazel' && hasSafePath(key)
  }

  async get(key: EntryKey): Promise<Offer | undefined> {
    const answer = await this.#askFor('GET', key)
    return answer && this.#offerIn(key, answer)
  }

  /** `get` for a blob, which an aria-cache may answer with its list. */
  async getOrList(key: EntryKey): Promise<Offer | ListOffer | undefined> {
    const answer = await this.#askFor('GET', key, { accept: `${LIST_TYPE}, */*` })
    if (!answer) return undefined
    if (!this.isAria || answer.headers['content-type'] !== LIST_TYPE)
      return this.#offerIn(key, answer)
    const bytes = await this.#bodyOf(answer, LIST_LIMIT.bytes)
    const list = bytes && orUndefined(() => new ChunkList(bytes))
    if (!list) throw this.unusable('it sent a list of chunks that is malformed')
    return {
      ...descriptionOf(key, answer.headers, this.health),
      logicalBytes: list.blobBytes,
      list,
    }
  }

  async head(key: EntryKey): Promise<Description | undefined> {
    try {
      const answer = await this.#askFor('HEAD', key)
      answer?.close()
      const description = answer && descriptionOf(key, answer.headers, this.health)
      if (!description || description.logicalBytes !== undefined || key.kind !== 'cas')
        return description
    } catch (error) {
      if (!(error instanceof UpstreamFailure && error.fault === NO_LENGTH)) throw error
    }
    return this.#measured(key)
  }

  /**
   * `open` is called when its turn has come. Resolves to false if that has nothing to send. The
   * upstream may keep an entry of its own in place of ours.
   */
  put(key: EntryKey, open: () => Promise<Outgoing | undefined>): Promise<boolean> {
    return this.#uploads.run(async () => {
      await this.health.checkUsable()
      const outgoing = await open()
      if (!outgoing) return false
      const { info, body, encoding, origin } = outgoing
      const headers = {
        ...clientAttributes(attributesOf(info)),
        ...(this.isAria &&
          originHeaders({ ...origin, writtenMs: origin.writtenMs + this.health.leadMs })),
        'content-type': outgoing.type,
        'content-length': outgoing.bodyBytes,
        ...(encoding === 'zstd' && { 'content-encoding': encoding, [SIZE]: info.logicalBytes }),
      }
      try {
        const conflict = await this.#ask({ method: 'PUT', path: this.#pathOf(key), headers, body })
        if (conflict) await this.#checkKept(key, conflict)
      } finally {
        if (!Buffer.isBuffer(body)) await body[Symbol.asyncIterator]().return?.()
      }
      return true
    })
  }

  /** For a cache of another kind. */
  async delete(key: EntryKey): Promise<void> {
    const answer = await this.#askFor('DELETE', key)
    answer?.close()
  }

  /** Resolves to the body of an aria-cache's answer, or to undefined if it has no such route. */
  post(path: string, query: object, maxBytes: number): Promise<Buffer | undefined> {
    const headers = { 'content-type': 'application/json' }
    return this.postBytes({ path, headers, body: Buffer.from(JSON.stringify(query)) }, maxBytes)
  }

  /** `post` with any body. */
  async postBytes(request: Omit<Request, 'method'>, maxBytes: number): Promise<Buffer | undefined> {
    const answer = await this.#lookUp(() => ({ ...request, method: 'POST' }))
    return answer && this.#bodyOf(answer, maxBytes)
  }

  /** Reports content that failed a check. */
  unusable(cause: string): UpstreamFailure {
    const failure = new UpstreamFailure('corrupt', cause)
    this.report(failure)
    return failure
  }

  /** Reports a failure that came after the answer's start. */
  report(failure: UpstreamFailure): void {
    this.reports.asked('GET', failure.reason)
    this.health.doubt(failure)
  }

  #offerIn(key: EntryKey, answer: Answer): Offer {
    const { headers, chunks, close } = answer
    const encoding = headers['content-encoding'] ?? 'identity'
    const description = descriptionOf(key, headers, this.health)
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

  async #bodyOf(answer: Answer, maxBytes: number): Promise<Buffer | undefined> {
    try {
      return await readUpTo(answer.chunks, maxBytes)
    } catch (error) {
      this.report(error as UpstreamFailure)
      throw error
    }
  }

  #pathOf(key: EntryKey): string {
    return entryPath(this.isAria || this.ownNamespace === '*' ? key : { ...key, namespace: '' })
  }

  /** For an entry whose length a HEAD does not tell. */
  async #measured(key: EntryKey): Promise<Description | undefined> {
    const offer = await this.get(key)
    if (!offer) return undefined
    const { upload, close, ...description } = offer
    try {
      if (description.logicalBytes !== undefined || upload.encoding !== 'identity')
        return description
      let logicalBytes = 0
      for await (const chunk of upload.chunks) logicalBytes += chunk.length
      return { ...description, logicalBytes }
    } finally {
      close()
    }
  }

  /** With 409 a cache keeps another entry. But to a WebDAV server it means that a folder is missing. */
  async #checkKept(key: EntryKey, conflict: Answer): Promise<void> {
    conflict.close()
    if (this.isAria || (await this.head(key))) return
    const failure = failureFor('PUT', conflict.status)
    this.health.doubt(failure)
    throw failure
  }

  #askFor(
    method: Request['method'],
    key: EntryKey,
    toAria?: Request['headers'],
  ): Promise<Answer | undefined> {
    return this.#lookUp(() => {
      const headers =
        method === 'GET' && this.isAria ? { 'accept-encoding': 'zstd', ...toAria } : {}
      return this.carries(key) ? { method, path: this.#pathOf(key), headers } : undefined
    })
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
  #isItsOwn({ method }: Request, { status, headers }: Answer): boolean {
    if (status >= 300 && status !== 410 && (status !== 404 || method === 'POST')) return true
    if (this.isAria) return headers[PEER] !== undefined
    return status !== 200 || !/^text\/html/i.test(headers['content-type'] ?? '')
  }

  async #ask(request: Request): Promise<Answer | undefined> {
    const { method } = request
    const startMs = performance.now()
    const answer = await this.link.request(request).catch((failure: UpstreamFailure) => {
      if (failure.fault === NO_LENGTH && method === 'HEAD') throw failure
      this.reports.asked(method, failure.reason)
      if (method === 'PUT' || failure.fault === NO_LENGTH) this.health.doubt(failure)
      else this.health.unanswered(failure, startMs)
      throw failure
    })
    this.health.answered()
    const isStranger = !this.#isItsOwn(request, answer)
    const outcome = isStranger ? undefined : outcomeOf(method, answer.status)
    if (outcome !== 'found') answer.close()
    if (outcome) {
      this.reports.asked(method, outcome)
      return outcome === 'found' ? answer : undefined
    }
    const failure = isStranger
      ? answeredByAnother(answer.status)
      : failureFor(method, answer.status)
    this.reports.asked(method, failure.reason)
    // An entry that was purged there is no fault of the link.
    if (failure.status !== 410) this.health.doubt(failure)
    throw failure
  }
}

function outcomeOf(method: Request['method'], status: number) {
  if (method === 'PUT' && status === 409) return 'found'
  if (method === 'PUT') return status >= 200 && status < 300 ? 'stored' : undefined
  if (status === 200) return 'found'
  return status === 404 || status === 204 ? 'missing' : undefined
}
