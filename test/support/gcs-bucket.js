// One bucket of Google Cloud Storage, by the reference of its JSON API (revision 20260911).
// Where Google leaves a choice, it does what is worst for us.
import { STATUS_CODES } from 'node:http'

const PAGE_OBJECTS = 1000
const MAX_SOURCES = 32
const MAX_NAME_BYTES = 1024

const CONDITIONS = ['ifGenerationMatch', 'ifMetagenerationMatch']
/** Those that this server honours. It refuses any other. */
const PARAMETERS = {
  WriteObject: ['uploadType', 'name', ...CONDITIONS],
  ComposeObject: CONDITIONS,
  ReadObject: ['alt', ...CONDITIONS],
  GetObject: CONDITIONS,
  UpdateObject: ['projection', ...CONDITIONS],
  DeleteObject: CONDITIONS,
  ListObjects: [
    'prefix',
    'startOffset',
    'pageToken',
    'maxResults',
    'versions',
    'softDeleted',
    'fields',
  ],
}

const REASONS = {
  400: 'invalid',
  401: 'required',
  403: 'forbidden',
  404: 'notFound',
  412: 'conditionNotMet',
  429: 'rateLimitExceeded',
}

const json = (value, status = 200) => ({
  status,
  headers: { 'content-type': 'application/json; charset=UTF-8' },
  body: JSON.stringify(value),
})

export function gcsError(code, message = STATUS_CODES[code]) {
  const errors = [{ message, domain: 'global', reason: REASONS[code] ?? 'backendError' }]
  return json({ error: { code, message, errors } }, code)
}

/** The metadata and the content of a multipart upload. */
export function partsOf({ headers, body }) {
  const boundary = /^multipart\/related; *boundary="?([^"]+)/.exec(headers['content-type'])?.[1]
  const [first, ...parts] = `\r\n${body.toString('latin1')}`.split(`\r\n--${boundary}`)
  if (first !== '' || parts.length !== 3 || !parts[2].startsWith('--')) return undefined
  const [metadata, content] = parts.map((part) => part.slice(part.indexOf('\r\n\r\n') + 4))
  return { metadata: JSON.parse(metadata), content: Buffer.from(content, 'latin1') }
}

export class GcsBucket {
  objects = new Map()
  /** What was replaced or deleted, while `keeps` is 'versions' or 'softDeleted'. */
  kept = []
  keeps = undefined
  /** Whether a download's Last-Modified follows a change of metadata. */
  showsTouches = false
  #writtenAt = new Map()
  #generation = Date.now() * 1000

  constructor(name) {
    this.name = name
  }

  answer(request) {
    const { operation, url, name, isDirect, method } = request
    const query = Object.fromEntries(url.searchParams)
    delete query.autoPaginate // The SDK sends this option of its own along.
    const unknown = Object.keys(query).find((key) => !PARAMETERS[operation]?.includes(key))
    if (!operation || unknown) return gcsError(400, `not implemented: ${unknown ?? method}`)
    if (CONDITIONS.some((key) => !/^\d+$/.test(query[key] ?? '0')))
      return gcsError(400, 'Invalid long value')
    if (Buffer.byteLength(name) > MAX_NAME_BYTES) return gcsError(400, 'The name is too long')
    const object = this.objects.get(name)
    if (!object && /^(Read|Get|Update|Delete)/.test(operation))
      return gcsError(404, `No such object: ${this.name}/${name}`)
    const isChange = method !== 'GET' && !isDirect
    if (isChange && performance.now() - this.#writtenAt.get(name) < 1000)
      return gcsError(429, 'The object exceeded the rate limit for object mutation operations')
    const holds = (key, value = 0) => query[key] === undefined || query[key] === String(value)
    if (!holds(CONDITIONS[0], object?.generation) || !holds(CONDITIONS[1], object?.metageneration))
      return gcsError(412, 'At least one of the pre-conditions you specified did not hold.')
    const answer = this[operation](request, object, query)
    if (isChange && answer.status < 300) this.#writtenAt.set(name, performance.now())
    return answer
  }

  WriteObject(request, _, { uploadType }) {
    const parts = uploadType === 'multipart' && partsOf(request)
    return parts ? this.#store(request.name, parts.content) : gcsError(400, 'Bad multipart body')
  }

  ComposeObject({ name, body }) {
    const { sourceObjects } = JSON.parse(body)
    if (sourceObjects.length > MAX_SOURCES) return gcsError(400, 'Too many source components')
    const sources = sourceObjects.map((source) => this.objects.get(source.name)?.content)
    if (sources.includes(undefined)) return gcsError(404, 'A source object was not found')
    return this.#store(name, Buffer.concat(sources))
  }

  ReadObject({ headers: { range } }, object) {
    const { content } = object
    const headers = {
      'last-modified': new Date(
        this.showsTouches ? object.updatedMs : object.createdMs,
      ).toUTCString(),
      'x-goog-generation': object.generation,
      'x-goog-metageneration': object.metageneration,
      'x-goog-stored-content-length': content.length,
    }
    if (!range)
      return {
        status: 200,
        headers: { ...headers, 'content-length': content.length },
        body: content,
      }
    const [first, last] = range.match(/\d+/g).map(Number)
    if (first >= content.length) return { status: 416, body: 'Request range not satisfiable' }
    const body = content.subarray(first, last + 1)
    headers['content-range'] = `bytes ${first}-${first + body.length - 1}/${content.length}`
    return { status: 206, headers: { ...headers, 'content-length': body.length }, body }
  }

  GetObject(_, object) {
    return json(this.#resource(object))
  }

  UpdateObject({ body }, object) {
    const metadata = { ...object.metadata, ...JSON.parse(body).metadata }
    if (JSON.stringify(metadata) !== JSON.stringify(object.metadata))
      Object.assign(object, {
        metadata,
        metageneration: object.metageneration + 1,
        updatedMs: Date.now(),
      })
    return json(this.#resource(object))
  }

  DeleteObject({ name }) {
    this.#remove(name)
    return { status: 204 }
  }

  ListObjects(_request, _object, query) {
    const {
      prefix = '',
      startOffset = '',
      pageToken = '',
      maxResults = PAGE_OBJECTS,
      fields,
    } = query
    if (query.softDeleted && this.keeps !== 'softDeleted')
      return gcsError(400, 'Soft delete policy is required to list soft-deleted versions')
    const after = Buffer.from(pageToken, 'base64').toString()
    const found = [
      ...(query.softDeleted ? [] : this.objects.values()),
      ...(query[this.keeps] ? this.kept : []),
    ]
      .filter(({ name }) => name.startsWith(prefix) && name >= startOffset && name > after)
      .sort((a, b) => (a.name < b.name ? -1 : 1))
    const page = found.slice(0, Math.min(maxResults, PAGE_OBJECTS))
    const isWanted = (key) => !fields || fields.split(/\W/).includes(key)
    const items = page.map((object) =>
      Object.fromEntries(Object.entries(this.#resource(object)).filter(([key]) => isWanted(key))),
    )
    const hasMore = found.length > page.length && isWanted('nextPageToken')
    return json({
      items: items.length > 0 ? items : undefined,
      nextPageToken: hasMore ? btoa(page.at(-1).name) : undefined,
    })
  }

  #store(name, content) {
    this.#remove(name)
    const times = { createdMs: Date.now(), updatedMs: Date.now() }
    const object = { name, content, generation: ++this.#generation, metageneration: 1, ...times }
    this.objects.set(name, object)
    return json(this.#resource(object))
  }

  #remove(name) {
    if (this.keeps && this.objects.has(name)) this.kept.push(this.objects.get(name))
    this.objects.delete(name)
  }

  /** Numbers of 64 bits are strings. */
  #resource({ name, content, generation, metageneration, createdMs, updatedMs, metadata }) {
    return {
      kind: 'storage#object',
      bucket: this.name,
      name,
      size: String(content.length),
      generation: String(generation),
      metageneration: String(metageneration),
      timeCreated: new Date(createdMs).toISOString(),
      updated: new Date(updatedMs).toISOString(),
      metadata,
    }
  }
}
