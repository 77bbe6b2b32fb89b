/** Entries as HTTP requests and responses, for every protocol that carries them as plain bodies. */

import type { OutgoingHttpHeaders } from 'node:http'
import type { FastifyReply, FastifyRequest } from 'fastify'
import type { Download, Wanted } from '../../cache/download.js'
import { SMALL_BYTES } from '../../content/frame.js'
import type { Upload } from '../../content/upload.js'
import { CacheError } from '../../errors.js'
import { recycle } from '../../runtime/buffers.js'
import type { EntryInfo } from '../../store/entries.js'
import { originHeaders, originOf, SIZE, VIA } from '../../upstream/wire/headers.js'
import { acceptsZstd, parseContentEncoding } from './content-coding.js'
import { parseRange } from './range.js'
import { RequestBody } from './request-body.js'

export function uploadIn(request: FastifyRequest, reply: FastifyReply): Upload {
  const { headers } = request.raw
  if (headers['content-range'] !== undefined) {
    throw new CacheError('bad-request', 'an upload must be whole: Content-Range is not supported')
  }
  const encoding = parseContentEncoding(headers['content-encoding'])
  const length = encoding === 'identity' ? headers['content-length'] : undefined
  const declared = headers['x-digest-sizebytes'] ?? length
  if (declared !== undefined && !/^\d+$/.test(String(declared))) {
    throw new CacheError('bad-request', 'X-Digest-SizeBytes must be a whole number')
  }
  request.upload = new RequestBody(request.raw, reply.raw)
  const declaredBytes = declared === undefined ? undefined : Number(declared)
  return { chunks: request.upload, encoding, declaredBytes }
}

export function wantedBy({ raw: { headers } }: FastifyRequest): Wanted {
  // We send no validator, so no If-Range can match.
  const range = headers['if-range'] === undefined ? headers.range : undefined
  return {
    acceptsZstd: acceptsZstd(headers['accept-encoding'] as string | undefined),
    span: range === undefined ? undefined : (totalBytes) => parseRange(range, totalBytes),
  }
}

function entryHeaders(
  { request }: FastifyReply,
  info: EntryInfo,
  bodyBytes: number,
  more: OutgoingHttpHeaders | undefined,
): OutgoingHttpHeaders {
  const headers = {
    'content-type': 'application/octet-stream',
    'content-length': bodyBytes,
    'x-content-type-options': 'nosniff',
    vary: 'Accept-Encoding',
  }
  if (request.raw.headers[VIA])
    Object.assign(headers, originHeaders(originOf(info)), { [SIZE]: info.logicalBytes })
  return more ? Object.assign(headers, more) : headers
}

export function sendStored(reply: FastifyReply): void {
  // A gzip decoder leaves padding unread, which would block the connection's next request.
  reply.request.upload?.abandon()
  reply.request.raw.resume()
  reply.hijack().raw.writeHead(200, { 'content-length': 0 }).end()
}

export function sendHead(reply: FastifyReply, info: EntryInfo, more?: OutgoingHttpHeaders): void {
  const headers = {
    ...entryHeaders(reply, info, info.logicalBytes, more),
    'accept-ranges': 'bytes',
  }
  reply.hijack().raw.writeHead(200, headers).end()
}

/** Writes straight to the socket: Fastify's reply would only add work for each chunk. */
export function sendDownload(
  reply: FastifyReply,
  download: Download,
  more?: OutgoingHttpHeaders,
): Promise<void> | undefined {
  const { info, span, body } = download
  const headers = entryHeaders(reply, info, download.bodyBytes, more)
  if (download.encoding === 'zstd') headers['content-encoding'] = 'zstd'
  // A range counts uncompressed bytes, so it could not continue a compressed body.
  else headers['accept-ranges'] = 'bytes'
  if (span) headers['content-range'] = `bytes ${span.start}-${span.end - 1}/${info.logicalBytes}`
  const response = reply.hijack().raw.writeHead(span ? 206 : 200, headers)
  reply.request.raw.work.cover(Buffer.isBuffer(body) ? body.length : 0)
  if (!Buffer.isBuffer(body)) return stream(reply, body)
  reply.request.sentBytes = body.length
  if (body.length > SMALL_BYTES) return written(reply, body).then(() => void response.end())
  response.end(body)
  return undefined
}

async function stream(reply: FastifyReply, chunks: AsyncIterable<Buffer>): Promise<void> {
  const { raw: response, request } = reply
  try {
    for await (const chunk of chunks) {
      if (request.isClosed) return
      request.sentBytes += chunk.length
      await written(reply, chunk)
    }
    response.end()
  } catch (error) {
    // Short of its Content-Length, the response cannot pass for a hit.
    response.destroy(error as Error)
    throw error
  }
}

/** Resolves once the chunk has left the process, or the client has gone. */
function written({ raw: response, request }: FastifyReply, chunk: Buffer): Promise<void> {
  const { work } = request.raw
  return new Promise((resolve) => {
    if (request.isClosed) return resolve()
    work.stalledSinceMs = performance.now()
    response.once('close', resolve).write(chunk, (error) => {
      work.stalledSinceMs = undefined
      response.off('close', resolve)
      if (!error) recycle(chunk)
      resolve()
    })
  })
}
