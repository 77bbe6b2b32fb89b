import assert from 'node:assert/strict'
import { once } from 'node:events'
import fc from 'fast-check'
import t from 'tap'
import { parseResourceName } from '../../../dist/protocols/reapi/resource-name.js'
import { makeCertificate } from '../../support/certificate.js'
import { eventually, MIB, sha256, tempDir, text } from '../../support/data.js'
import { codeOf, digestOf, grpcClient, writeRequests } from '../../support/grpc.js'
import { property } from '../../support/property.js'
import { digest, message, valueAt } from '../../support/protobuf.js'
import { startServer, TOKENS } from '../../support/servers.js'

const start = (t, settings) => startServer(t, { grpc: { listen: '127.0.0.1:0' }, ...settings })
const upload = (bytes, instance = '') =>
  writeRequests(`${instance}uploads/u/blobs/${sha256(bytes)}/${bytes.length}`, bytes)

t.test('tokens apply to every method, over TLS', async (t) => {
  const { tls, cert: ca } = await makeCertificate()
  const elsewhere = {
    name: 'pr',
    token: 'pr-secret',
    scopes: ['read', 'write'],
    namespaces: ['pr/*'],
  }
  const server = await start(t, {
    server: { tls },
    auth: { tokens: [...TOKENS, elsewhere] },
    storage: { backend: 'memory' },
  })
  const nothing = Buffer.alloc(0)
  const empty = [2, digest(digestOf(nothing))]
  const codesFor = (grpc) =>
    Promise.all(
      [
        [
          grpc.call('UpdateActionResult', empty, [3, message()]),
          grpc.call('BatchUpdateBlobs'),
          grpc.write(upload(nothing)),
          grpc.call('QueryWriteStatus', [1, `uploads/u/blobs/${sha256('')}/0`]),
        ],
        [
          grpc.call('GetCapabilities'),
          grpc.call('FindMissingBlobs'),
          grpc.call('BatchReadBlobs'),
          grpc.open('GetTree', empty).toArray(),
          grpc.read(`blobs/${sha256('')}/0`),
          grpc
            .call('GetActionResult', empty)
            .catch((error) => error.code === 5 || Promise.reject(error)),
        ],
        [grpc.call('Check')],
      ].map(async (calls) => [...new Set(await Promise.all(calls.map(codeOf)))].join()),
    )
  const as = (token) => grpcClient(t, server.grpcUrl, { token, ca })
  t.same(await codesFor(as()), ['UNAUTHENTICATED', 'UNAUTHENTICATED', 'OK'])
  t.same(await codesFor(as('wrong')), ['UNAUTHENTICATED', 'UNAUTHENTICATED', 'OK'])
  t.same(await codesFor(as('read-secret')), ['PERMISSION_DENIED', 'OK', 'OK'])
  t.same(await codesFor(as('write-secret')), ['OK', 'OK', 'OK'])
  t.same(await codesFor(as('pr-secret')), ['PERMISSION_DENIED', 'PERMISSION_DENIED', 'OK'])
  t.equal(await as('pr-secret').write(upload(text(5), 'pr/1/')), 5)
  const mayUpdate = async (token) => valueAt(await as(token).call('GetCapabilities'), 1, 2, 1) === 1
  t.same([await mayUpdate('read-secret'), await mayUpdate('write-secret')], [false, true])
})

t.test('without tokens it listens only locally', async (t) => {
  await t.rejects(start(t, { grpc: { listen: '0.0.0.0:0' } }), /refusing to listen/)
  const server = await start(t, {
    grpc: { listen: `unix:${tempDir()}/grpc.sock` },
    storage: { backend: 'memory' },
  })
  t.equal(await grpcClient(t, server.grpcUrl).write(upload(text(5))), 5)
  await t.rejects(start(t, { grpc: { listen: server.grpcUrl } }), /grpc\.listen.*already in use/)
})

t.test('a drain fails the health check and lets a write finish', async (t) => {
  const server = await start(t)
  const grpc = grpcClient(t, server.grpcUrl)
  t.equal(valueAt(await grpc.call('Check'), 1), 1)
  t.equal(valueAt(await grpc.call('Check', [1, '/grpc.health.v1.Health/Check']), 1), 1)
  t.equal(await codeOf(grpc.call('Check', [1, 'no.Such'])), 'NOT_FOUND')
  const watch = grpc.open('Watch')
  await once(watch, 'readable')
  const [first, ...rest] = upload(text(MIB))
  const { stream, answer } = grpc.openWrite()
  stream.write(first)
  await eventually('it has begun', () => server.metric('open_transfers'))
  const closed = server.close()
  t.same(
    (await watch.toArray()).map((response) => valueAt(response, 1)),
    [1, 2],
  )
  for (const request of rest) stream.write(request)
  stream.end()
  t.equal(valueAt(await answer, 1), MIB)
  await closed
})

const instance = fc.array(fc.stringMatching(/^x[^/]{0,9}$/), { maxLength: 3 })
property(
  'a resource name gives back its parts',
  [instance, fc.boolean(), fc.boolean(), fc.nat(), fc.boolean()],
  (segments, isZstd, isBlake3, sizeBytes, isWrite) => {
    const hash = sha256(String(sizeBytes))
    const blob = [
      isZstd ? 'compressed-blobs/zstd' : 'blobs',
      ...(isBlake3 ? ['blake3'] : []),
      hash,
      sizeBytes,
    ]
    const name = [...segments, ...(isWrite ? ['uploads', 'u', ...blob, 'blobs/1/2'] : blob)].join(
      '/',
    )
    assert.deepEqual(parseResourceName(name, isWrite ? 'write' : 'read'), {
      ...{ instanceName: segments.join('/'), digestFunction: isBlake3 ? 9 : 0 },
      ...{ digest: { hash, sizeBytes }, encoding: isZstd ? 'zstd' : 'identity' },
      uploadId: isWrite ? 'u' : '',
    })
  },
)

const word = fc.constantFrom(
  'blobs',
  'uploads',
  'compressed-blobs',
  'zstd',
  'blake3',
  '',
  'a',
  '1',
  '9'.repeat(30),
  sha256(''),
)
property(
  'any other name is a digest or a bad request',
  [fc.array(word, { maxLength: 8 }), fc.constantFrom('read', 'write')],
  (words, purpose) => {
    try {
      assert.deepEqual(parseResourceName(words.join('/'), purpose).digest, {
        hash: sha256(''),
        sizeBytes: 1,
      })
    } catch (error) {
      assert.equal(error.code, 'bad-request')
    }
  },
  5000,
)
