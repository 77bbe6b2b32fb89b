import { Client, credentials, Metadata, status } from '@grpc/grpc-js'
import { sha256 } from './data.js'
import { message, valueAt } from './protobuf.js'

const REAPI = 'build.bazel.remote.execution.v2'
const SERVICES = {
  [`${REAPI}.Capabilities`]: ['GetCapabilities'],
  [`${REAPI}.ActionCache`]: ['GetActionResult', 'UpdateActionResult'],
  [`${REAPI}.ContentAddressableStorage`]: [
    'FindMissingBlobs',
    'BatchUpdateBlobs',
    'BatchReadBlobs',
    'GetTree',
    'SplitBlob',
    'SpliceBlob',
  ],
  'build.bazel.remote.asset.v1.Fetch': ['FetchBlob', 'FetchDirectory'],
  'build.bazel.remote.asset.v1.Push': ['PushBlob', 'PushDirectory'],
  'google.bytestream.ByteStream': ['Read', 'Write', 'QueryWriteStatus'],
  'google.devtools.build.v1.PublishBuildEvent': [
    'PublishLifecycleEvent',
    'PublishBuildToolEventStream',
  ],
  'grpc.health.v1.Health': ['Check', 'Watch'],
}

export const pathOf = (name) =>
  `/${Object.keys(SERVICES).find((one) => SERVICES[one].includes(name))}/${name}`
const asIs = (bytes) => bytes

export const digestOf = (bytes, hashOf = sha256) => ({
  hash: hashOf(bytes),
  sizeBytes: bytes.length,
})

/** The name of the status with which a call ends. */
export const codeOf = (call) =>
  call.then(
    () => 'OK',
    (error) => status[error.code] ?? Promise.reject(error),
  )

/** The WriteRequests that send `data` to a resource. */
export function writeRequests(resource, data, chunkBytes = 65_536) {
  return Array.from({ length: Math.max(1, Math.ceil(data.length / chunkBytes)) }, (_, n) => {
    const [start, end] = [n * chunkBytes, (n + 1) * chunkBytes]
    return message(
      [1, n === 0 ? resource : undefined],
      [2, start],
      [3, Number(end >= data.length)],
      [10, data.subarray(start, end)],
    )
  })
}

/** A client that sends and receives messages as bytes. */
export function grpcClient(
  t,
  url,
  { token, headers = {}, ca, cert, key, maxMessageBytes = 4 * 2 ** 20, ...more } = {},
) {
  const security = ca
    ? credentials.createSsl(...[ca, key, cert].map((pem) => pem && Buffer.from(pem)))
    : credentials.createInsecure()
  const options = {
    ...more,
    'grpc.max_receive_message_length': maxMessageBytes,
    'grpc.enable_http_proxy': 0,
    'grpc.use_local_subchannel_pool': 1,
    'grpc.service_config_disable_resolution': 1,
  }
  const target = url.replace(/^grpcs?:\/\//, 'ipv4:')
  const client = new Client(
    target,
    security,
    ca ? { ...options, 'grpc.ssl_target_name_override': 'localhost' } : options,
  )
  t.teardown(() => client.close())
  return callsOver(client, { ...headers, ...(token && { authorization: `Bearer ${token}` }) })
}

function callsOver(client, headers) {
  const metadata = new Metadata()
  for (const [name, value] of Object.entries(headers)) metadata.set(name, value)

  const withAnswer = (start) => {
    let stream
    const answer = new Promise((resolve, reject) => {
      stream = start((error, response) => (error ? reject(error) : resolve(response)))
    })
    return { stream, answer }
  }
  const grpc = {
    /** The same connection, with further headers. */
    with: (more) => callsOver(client, { ...headers, ...more }),
    call: (name, ...fields) => grpc.callWith(name, message(...fields)),
    callWith: (name, bytes, options = {}) =>
      withAnswer((done) =>
        client.makeUnaryRequest(pathOf(name), asIs, asIs, bytes, metadata, options, done),
      ).answer,
    open: (name, ...fields) =>
      client.makeServerStreamRequest(pathOf(name), asIs, asIs, message(...fields), metadata),
    openBoth: (name) => client.makeBidiStreamRequest(pathOf(name), asIs, asIs, metadata),
    openWrite: (options = {}) =>
      withAnswer((done) =>
        client.makeClientStreamRequest(pathOf('Write'), asIs, asIs, metadata, options, done),
      ),

    async read(resource, offset, limit) {
      const responses = await grpc.open('Read', [1, resource], [2, offset], [3, limit]).toArray()
      return Buffer.concat(responses.flatMap((response) => valueAt(response, 10) ?? []))
    },

    /** Resolves to the committed size. */
    async write(requests) {
      const { stream, answer } = grpc.openWrite()
      for (const request of requests) stream.write(request)
      stream.end()
      return valueAt(await answer, 1) ?? 0
    },
  }
  return grpc
}
