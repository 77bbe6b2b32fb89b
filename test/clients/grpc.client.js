// The gRPC transport with the libraries that real clients are built on. bazel.client.js has Java's.
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { makeCertificate } from '../support/certificate.js'
import { eventually, KIB, MIB, seeded, sha256, text } from '../support/data.js'
import { codeOf, digestOf, grpcClient, writeRequests } from '../support/grpc.js'
import { startGrpcHaproxy } from '../support/haproxy.js'
import { actionResult, digest, message } from '../support/protobuf.js'
import { C_CORE, C_CORE_NEEDS, GO_NEEDS, goClient, replay, startReplay } from '../support/replay.js'
import { spawnServer } from '../support/servers.js'
import { needs, TOKEN_ENV, WRITE_TOKEN } from '../support/tools.js'

const certificate = await makeCertificate()
const TLS_ENV = {
  ARIA_CACHE_SERVER_TLS_CERT_FILE: certificate.tls.cert_file,
  ARIA_CACHE_SERVER_TLS_KEY_FILE: certificate.tls.key_file,
}
const token = WRITE_TOKEN
const start = (t, env) =>
  spawnServer(t, { env: { ...TOKEN_ENV, ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0', ...env } })

const times = (count, make) => Array.from({ length: count }, (_, n) => make(n))
const nameOf = (bytes) => `blobs/${sha256(bytes)}/${bytes.length}`
const write = (bytes, chunkBytes = 16 * KIB, more = {}) => ({
  name: 'Write',
  messages: writeRequests(`uploads/u/${nameOf(bytes)}`, bytes, chunkBytes),
  ...more,
})
const halfOf = (call, more) => ({ ...call, messages: call.messages.slice(0, 1), ...more })
const unary = (name, ...fields) => ({ name, messages: [message(...fields)] })
const codesOf = (outcomes) => [...new Set(outcomes.map(({ code }) => code))]
const openTransfers = (server, count) =>
  eventually(`${count} are open`, async () => (await server.metric('open_transfers')) === count)

/** Every kind of call, with the status and the responses that it must get. */
function conversation() {
  const [small, large] = [text(KIB), text(9 * MIB)]
  const action = [2, digest(digestOf(text(9)))]
  const result = actionResult({ files: { small: digestOf(small), large: digestOf(large) } })
  const pieces = times(36, (n) => message([10, large.subarray(n * 256 * KIB, (n + 1) * 256 * KIB)]))
  return [
    [unary('GetActionResult', action), 5],
    [write(small), 0, message([1, small.length])],
    [write(large, MIB), 0, message([1, large.length])],
    [write(large), 0, message([1, large.length])],
    [unary('UpdateActionResult', action, [3, result]), 0, result],
    [unary('GetActionResult', action), 0, result],
    [unary('FindMissingBlobs', action, [2, digest(digestOf(small))]), 0, message(action)],
    [unary('Read', [1, nameOf(large)]), 0, Buffer.concat(pieces)],
    [unary('Read', [1, 'blobs/é%']), 3],
    [halfOf(write(text(MIB)), { after: 'wait', timeoutMs: 1500 }), 4],
    [unary('Check'), 0, message([1, 1])],
  ]
}

for (const [library, tools, clientOf, count, lanes] of [
  ['Go', GO_NEEDS, goClient, 10_000, 64],
  ['C core', C_CORE_NEEDS, () => C_CORE, 2000, 16],
]) {
  t.test(library, needs(...tools, 'haproxy'), async (t) => {
    const client = await clientOf()
    const [server, secure] = [await start(t), await start(t, TLS_ENV)]
    const caFile = certificate.tls.cert_file
    const proxied = await startGrpcHaproxy(t, server.grpcUrl)

    for (const [way, url, settings] of [
      ['directly', server.grpcUrl],
      ['with gzip', server.grpcUrl, { gzip: true }],
      ['over TLS', secure.grpcUrl, { caFile }],
      ['through HAProxy', proxied],
      [
        'through HAProxy with TLS',
        await startGrpcHaproxy(t, server.grpcUrl, certificate),
        { caFile },
      ],
    ]) {
      const steps = conversation()
      const { outcomes } = await replay(
        client,
        url,
        steps.map(([call]) => call),
        { token, ...settings },
      )
      const expected = steps.map(([, code, bytes = '']) => ({
        code,
        bytes: bytes.length,
        sha256: sha256(bytes),
      }))
      t.same(outcomes, expected, way)
    }

    for (const [way, url] of [
      ['directly', server.grpcUrl],
      ['through HAProxy', proxied],
    ]) {
      const blobs = times(count, (n) => seeded(`${way} ${n}`, 4 * KIB))
      for (const [name, calls, code] of [
        ['uploads', blobs.map((bytes) => write(bytes, 3000)), 0],
        ['uploads that end early', Array(count / 2).fill(write(blobs[0], 999)), 0],
        [
          'cancelled uploads',
          times(count / 2, () => halfOf(write(text(200), 99), { after: 'cancel' })),
          1,
        ],
      ]) {
        const long = write(text(MIB), MIB / 2, { after: 'hold' })
        const { outcomes } = await replay(client, url, [long, ...calls], { token, lanes })
        t.same([outcomes[0].code, codesOf(outcomes.slice(1))], [0, [code]], `${name}, ${way}`)
      }
    }
    t.equal(await server.metric('connections_ended_total'), 0)
    await openTransfers(server, 0)

    for (const signal of ['SIGKILL', 'SIGSTOP']) {
      const own = await start(t, { ARIA_CACHE_SERVER_STALL_TIMEOUT: '2s' })
      const calls = [write(text(MIB), MIB / 2, { after: 'hold' })]
      const { child } = startReplay(client, own.grpcUrl, calls, { token })
      t.teardown(() => child.kill('SIGKILL'))
      await openTransfers(own, 1)
      child.kill(signal)
      await openTransfers(own, 0)
      t.equal(await own.metric('entries'), 0, `a peer that vanishes by ${signal} leaves nothing`)
    }

    const held = startReplay(
      client,
      server.grpcUrl,
      [write(text(MIB), MIB / 2, { after: 'hold' })],
      { token },
    )
    await openTransfers(server, 1)
    const stopped = server.stop()
    await setTimeout(1500) // The client holds back the rest of its write.
    t.same([codesOf((await held.finish()).outcomes), await stopped], [[0], 0], 'a drain waits')
  })
}

t.test('grpc-js', needs('haproxy'), async (t) => {
  const server = await start(t)
  const options = {
    token,
    'grpc.default_compression_algorithm': 2,
    'grpc.keepalive_time_ms': 100,
    'grpc.keepalive_timeout_ms': 5000,
  }
  for (const [url, more] of [
    [server.grpcUrl],
    [await startGrpcHaproxy(t, server.grpcUrl)],
    [await startGrpcHaproxy(t, server.grpcUrl, certificate), { ca: certificate.cert }],
  ]) {
    const grpc = grpcClient(t, url, { ...options, ...more })
    const bytes = text(9 * MIB)
    for (const _ of ['stores', 'ends early'])
      t.equal(await grpc.write(write(bytes, MIB).messages), bytes.length)
    t.ok((await grpc.read(nameOf(bytes))).equals(bytes))
    const { stream, answer } = grpc.openWrite({ deadline: Date.now() + 1000 })
    stream.write(write(text(MIB)).messages[0])
    t.equal(await codeOf(answer), 'DEADLINE_EXCEEDED')
  }
  await openTransfers(server, 0)
})
