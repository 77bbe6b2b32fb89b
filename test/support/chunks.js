import { sha256 } from './data.js'
import { codeOf, digestOf, grpcClient } from './grpc.js'
import { digest, fieldsOf, joined, message, valueAt } from './protobuf.js'

export const GRPC = { listen: '127.0.0.1:0' }
export const METADATA = 'build.bazel.remote.execution.v2.requestmetadata-bin'

export const wholeOf = (parts) => Buffer.concat(parts)
export const casPath = (bytes, namespace = '') =>
  `${namespace && `/${namespace}`}/cas/${sha256(bytes)}`

export const digestIn = (bytes) => ({
  hash: String(valueAt(bytes, 1)),
  sizeBytes: valueAt(bytes, 2) ?? 0,
})

/** The header of a call that Bazel makes for an action. */
export const asBazel = (action, build = 'build', tool = 'bazel') => ({
  [METADATA]: message([1, message([1, tool])], [2, action], [3, build]),
})

/** A client of one namespace that speaks in chunks. */
export function chunkClient(t, server, namespace = '', options = {}) {
  const grpc = options.grpc ?? grpcClient(t, server.grpcUrl, options)
  const http = server.as(options.token)
  const instance = [1, namespace]
  const client = {
    grpc,
    async put(...blobs) {
      for (const bytes of blobs) {
        const { status, text } = await http.put(casPath(bytes, namespace), bytes)
        if (status !== 200) throw new Error(`upload answered ${status}: ${text}`)
      }
    },
    get: (bytes, more) => http.get(casPath(bytes, namespace), more),
    delete: (bytes) => http.delete(casPath(bytes, namespace)),
    /** Whether a GET gives exactly these bytes. */
    serves: async (bytes) => (await client.get(bytes)).body.equals(bytes),
    read: (bytes, ...span) =>
      grpc.read(`${namespace && `${namespace}/`}blobs/${sha256(bytes)}/${bytes.length}`, ...span),
    async lacks(bytes) {
      const answer = await grpc.call('FindMissingBlobs', instance, [2, digest(digestOf(bytes))])
      return answer.length > 0
    },
    spliceDigests: (blob, chunks) =>
      grpc.callWith(
        'SpliceBlob',
        joined([instance, [2, digest(blob)], ...chunks.map((one) => [3, digest(one)])]),
      ),
    /** Resolves to the name of the status. */
    splice: (parts, whole = wholeOf(parts)) =>
      codeOf(client.spliceDigests(digestOf(whole), digestsOf(parts))),
    /** Uploads the parts that are missing and splices them, as Bazel does. Resolves to the whole. */
    async store(parts) {
      for (const part of parts) if (await client.lacks(part)) await client.put(part)
      await client.spliceDigests(digestOf(wholeOf(parts)), digestsOf(parts))
      return wholeOf(parts)
    },
    /** Resolves to the chunks' digests, or to the name of the status. */
    split(bytes) {
      const call = grpc.call('SplitBlob', instance, [2, digest(digestOf(bytes))])
      return call.then(
        (answer) => fieldsOf(answer)[1].map(digestIn),
        () => codeOf(call),
      )
    },
  }
  return client
}

export const digestsOf = (parts) => parts.map((part) => digestOf(part))
