// What Bazel sends of a build, written out by field number.
import { status } from '@grpc/grpc-js'
import { Codec } from '../../dist/content/codec.js'
import { eventually } from './data.js'
import { digestOf, grpcClient, writeRequests } from './grpc.js'
import { actionResult, digest, joined, message, valueAt } from './protobuf.js'
import { IN_MEMORY, startServer } from './servers.js'

export const METADATA_HEADER = 'build.bazel.remote.execution.v2.requestmetadata-bin'

export const requestMetadata = (id, { action, target, mnemonic = target && 'Genrule' } = {}) =>
  message(
    [1, message([1, 'bazel'], [2, '9.0.0'])],
    [2, action],
    [3, id],
    [4, '5f0c2a52-7f0e-4b0b-9d57-0d8a3b1c9e44'],
    [5, mnemonic],
    [6, target],
    [7, target && 'c'.repeat(64)],
  )

/** Each token's secret is its name. */
const TOKENS = [
  { name: 'ci', scopes: ['read', 'write'] },
  { name: 'dev', scopes: ['read'] },
  { name: 'team', scopes: ['read'], namespaces: ['team'] },
  { name: 'guest', scopes: ['read'], namespaces: [''] },
].map((one) => ({ ...one, token: one.name }))
export const RECORDING = { grpc: { listen: '127.0.0.1:0' }, auth: { tokens: TOKENS } }

/** A server with `RECORDING`'s tokens. `grpc(token)` connects to it. */
export async function startRecording(t, settings) {
  const server = await startServer(t, { ...RECORDING, storage: IN_MEMORY, ...settings })
  return {
    ...server,
    ...server.as('ci'),
    grpc: (token) => grpcClient(t, server.grpcUrl, { token }),
  }
}

/** What `/api/v1/builds/PATH` gives. Undefined for a build that is not found. */
export async function buildAt(client, path) {
  const { status, text } = await client.get(`/api/v1/builds/${path}`)
  if (status === 404) return undefined
  if (status !== 200) throw new Error(`the build answered ${status}: ${text}`)
  return JSON.parse(text)
}

/** Resolves to a build once `holds` does for it. */
export const buildOnce = (client, id, holds) =>
  eventually(`build ${id} is such that ${holds}`, async () => {
    const build = await buildAt(client, id)
    return build && holds(build) && build
  })

const pairs = (field, values = {}) =>
  Object.entries(values).map(([name, value]) => [field, message([1, name], [2, value])])
const time = (ms) => message([1, Math.floor(ms / 1000)], [2, (ms % 1000) * 1e6])

/** An action with its Command, and a result that has `content` as its output. */
export function actionOf(target, { args = ['cc'], env, content = target, ranMs = 1500 } = {}) {
  const output = `out/${target.replace(/\W/g, '')}`
  const command = joined([...args.map((arg) => [1, arg]), ...pairs(2, env), [7, output]])
  const action = message([1, digest(digestOf(command))], [2, digest(digestOf(Buffer.alloc(0)))])
  const blob = Buffer.from(content)
  const times = message([9, message([7, time(1e12)], [8, time(1e12 + ranMs)])])
  const result = Buffer.concat([actionResult({ files: { [output]: digestOf(blob) } }), times])
  return { target, args, output, key: digestOf(action), blob, inputs: [command, action], result }
}

/** The calls of one build to the cache. */
export function cacheCalls(grpc, id, instance = '') {
  const as = (more) => grpc.with({ [METADATA_HEADER]: requestMetadata(id, more) })
  const about = ({ key, target }) => as({ action: key.hash, target })
  const nameOf = (bytes, form = 'blobs') => `${form}/${digestOf(bytes).hash}/${bytes.length}`
  const prefix = instance && `${instance}/`
  const write = (calls, bytes, sent, form) =>
    calls.write(writeRequests(`${prefix}uploads/u/${nameOf(bytes, form)}`, sent ?? bytes))
  return {
    about,
    forEvents: as({ action: 'bes-upload' }),
    /** Resolves to whether it hits. */
    lookUp: (action) =>
      about(action)
        .call('GetActionResult', [1, instance], [2, digest(action.key)])
        .then(Boolean, (error) =>
          error.code === status.NOT_FOUND ? false : Promise.reject(error),
        ),
    download: (action) => about(action).read(prefix + nameOf(action.blob)),
    async store(action) {
      const calls = about(action)
      for (const bytes of [...action.inputs, action.blob]) await write(calls, bytes)
      await calls.call(
        'UpdateActionResult',
        [1, instance],
        [2, digest(action.key)],
        [3, action.result],
      )
    },
    /** A file that the events name, with what is sent if that is `compressed`. */
    uploadFile(bytes, compressed) {
      return write(this.forEvents, bytes, compressed, compressed && 'compressed-blobs/zstd')
    },
    uriOf: (bytes) => `bytestream://cache.example.com/${prefix}${nameOf(bytes)}`,
  }
}

export const zstd = async (bytes) => Buffer.from(await (await Codec.create()).compress(bytes))

/** The log of one action, whose only input is `in.txt` with that content. */
export function executionLog({ target, args, output, key, blob }, input) {
  const file = (id, path, content) =>
    message([1, id], [3, message([1, path], [2, digest(digestOf(Buffer.from(content)))])])
  const spawn = [...args.map((arg) => [1, arg]), [4, 2], [6, message([5, 3])], [7, target]]
  const entries = [
    message([2, message([1, 'SHA-256'])]),
    file(1, 'in.txt', input),
    message([1, 2], [6, message([5, 1])]),
    file(3, output, blob),
    message([7, message(...spawn, [8, 'Genrule'], [16, digest(key)])]),
  ]
  // Without its tag, a field is a length and the bytes.
  return zstd(Buffer.concat(entries.map((entry) => message([1, entry]).subarray(1))))
}

const words = (field, all) => joined(all.map((word) => [field, word]))

/** Bazel's BuildEvents. */
export const EVENTS = {
  started: ({ atMs = Date.now(), user = 'ada', options } = {}) =>
    message([
      5,
      message(
        [3, '9.0.0'],
        [4, options],
        [5, 'build'],
        [9, time(atMs)],
        [10, 'laptop'],
        [11, user],
      ),
    ]),
  environment: (values) =>
    message([
      12,
      words(
        1,
        Object.entries(values).map(([name, value]) => `--client_env=${name}=${value}`),
      ),
    ]),
  options: (...options) => message([13, words(3, options)]),
  patterns: (...patterns) => message([1, message([4, words(1, patterns)])], [6, '']),
  status: (values) => message([16, joined(pairs(1, values))]),
  metadata: (values) => message([26, joined(pairs(1, values))]),
  progress: (text) => message([3, message([2, text])]),
  finished: (code = 0, atMs = Date.now()) =>
    message([14, message([3, message([1, 'NAME'], [2, code || undefined])], [5, time(atMs)])]),
  logs: (uri) => message([23, message([1, message([1, 'execution_log.binpb.zst'], [2, uri])])]),
}

/** A stream of a build's events, which are numbered from `from`. */
export function openEvents(grpc, id, { project, from = 1 } = {}) {
  const stream = grpc.openBoth('PublishBuildToolEventStream')
  const streamId = message([1, 'request-id'], [3, 3], [6, id])
  const answers = []
  let [next, code] = [from, undefined]
  stream.on('data', (answer) => answers.push(answer)).on('error', () => {})
  const ended = new Promise((resolve) =>
    stream.on('status', (one) => {
      code = status[one.code]
      resolve(code)
    }),
  )
  return {
    stream,
    streamId,
    answers,
    /** Resolves to the name of its status. */
    ended,
    /** Resolves once all are acknowledged, and throws if the stream ends before that. */
    async send(...events) {
      for (const event of events) {
        const any = message([1, 'type.googleapis.com/build_event_stream.BuildEvent'], [2, event])
        const ordered = message([1, streamId], [2, next++], [3, message([60, any])])
        stream.write(message([4, ordered], [6, project]))
      }
      await eventually('the events are acknowledged', () => {
        if (valueAt(answers.at(-1), 2) === next - 1) return true
        if (code) throw new Error(`the stream ended with ${code}`)
      })
    },
    end() {
      stream.end()
      return ended
    },
  }
}

/** Sends a whole stream, and resolves to the name of its status. */
export async function publish(grpc, id, events, options) {
  const stream = openEvents(grpc, id, options)
  await stream.send(...events)
  return stream.end()
}
