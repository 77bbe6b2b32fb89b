import { createHash } from 'node:crypto'
import { once } from 'node:events'
import http from 'node:http'
import https from 'node:https'
import { grpcClient } from './grpc.js'
import { digest, joined, message, valueAt } from './protobuf.js'

export const sriOf = (bytes, algorithm = 'sha256') =>
  `${algorithm}-${createHash(algorithm).update(bytes).digest('base64')}`

const time = (ms) =>
  ms === undefined ? undefined : message([1, Math.floor(ms / 1000)], [2, (ms % 1000) * 1e6])
const pairs = (field, qualifiers = {}) =>
  (Array.isArray(qualifiers) ? qualifiers : Object.entries(qualifiers)).map(([name, value]) => [
    field,
    message([1, name], [2, value]),
  ])

/** The Remote Asset API. A fetch resolves to its URI and digest. */
export function assetClient(t, server, token, instance = '', options = {}) {
  const grpc = grpcClient(t, server.grpcUrl, { token, ...options })
  const fetch =
    (name) =>
    async (uris, qualifiers, { timeoutMs, oldestMs, digestFunction, deadline } = {}) => {
      const request = joined([
        ...[
          [1, instance],
          [2, time(timeoutMs)],
          [3, time(oldestMs)],
          [6, digestFunction],
        ],
        ...[uris].flat().map((uri) => [4, uri]),
        ...pairs(5, qualifiers),
      ])
      const response = await grpc.callWith(name, request, deadline && { deadline })
      if (valueAt(response, 1, 1)) throw new Error('Bazel 4 would take this for an empty file')
      const [uri, hash] = [valueAt(response, 2), valueAt(response, 5, 1)].map(String)
      return { uri, hash, sizeBytes: valueAt(response, 5, 2) ?? 0 }
    }
  const push =
    (name) =>
    (uris, content, { qualifiers, expiresMs, blobs = [], directories = [] } = {}) => {
      const request = joined([
        ...[
          [1, instance],
          [4, time(expiresMs)],
          [5, digest(content)],
        ],
        ...[uris].flat().map((uri) => [2, uri]),
        ...pairs(3, qualifiers),
        ...blobs.map((one) => [6, digest(one)]),
        ...directories.map((one) => [7, digest(one)]),
      ])
      return grpc.callWith(name, request)
    }
  return {
    grpc,
    fetch: fetch('FetchBlob'),
    fetchDirectory: fetch('FetchDirectory'),
    push: push('PushBlob'),
    pushDirectory: push('PushDirectory'),
  }
}

/** A web server on loopback. Each of its `files` is bytes, or a function that answers. */
export async function startOrigin(t, files = {}, tls) {
  const requests = []
  const serve = (request, response) => {
    requests.push({ url: request.url, headers: request.headers })
    const file = files[request.url.split('?')[0]]
    if (typeof file === 'function') file(response, request)
    else if (file === undefined) response.writeHead(404).end()
    else response.end(file)
  }
  const server = tls ? https.createServer(tls, serve) : http.createServer(serve)
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const stop = () => void server.close().closeAllConnections()
  t.teardown(stop)
  const { port } = server.address()
  return { url: `http${tls ? 's' : ''}://127.0.0.1:${port}`, port, server, files, requests, stop }
}

export const redirectTo = (location) => (response) => response.writeHead(302, { location }).end()
