import { randomBytes } from 'node:crypto'
import { brotliCompressSync, constants, gunzipSync, gzipSync } from 'node:zlib'
import t from 'tap'
import { decodeZstdStream } from '../../dist/content/zstd/decode-stream.js'
import { blake3, collect, inChunks, KIB, MIB, sha256, text } from '../support/data.js'
import { startServer } from '../support/servers.js'

const QUICK_BROTLI = { params: { [constants.BROTLI_PARAM_QUALITY]: 1 } }
const ZSTD = { headers: { 'accept-encoding': 'gzip, zstd' } }
const unzstd = (bytes) => collect(decodeZstdStream(inChunks(bytes, MIB)))
const SIZES = [1, 5 * KIB, 100 * KIB, 256 * KIB, MIB + 17]

for (const backend of ['disk', 'memory']) {
  t.test(`with the ${backend} store`, async (t) => {
    const server = await startServer(t, { storage: { backend } })

    t.test('an entry goes up, comes back plain or as zstd, and is deleted', async (t) => {
      for (const bytes of SIZES.map(text)) {
        for (const path of [
          `/cas/${blake3(bytes)}`,
          `/cas/${sha256(bytes)}`,
          `/ac/${sha256(bytes)}`,
        ]) {
          t.equal((await server.get(path)).status, 404)
          t.equal((await server.put(path, bytes)).status, 200)
          t.ok((await server.get(path)).body.equals(bytes))
          const packed = await server.get(path, ZSTD)
          t.ok(
            packed.headers['content-encoding'] === 'zstd' &&
              (await unzstd(packed.body)).equals(bytes),
          )
          t.ok(bytes.length < KIB || packed.body.length < bytes.length * 0.7)
          t.equal((await server.head(path, ZSTD)).headers['content-length'], String(bytes.length))
          const statuses = [
            await server.delete(path),
            await server.head(path),
            await server.delete(path),
          ]
          t.same(
            statuses.map(({ status }) => status),
            [200, 404, 404],
          )
        }
      }
    })

    t.test('one byte range is honoured', async (t) => {
      for (const bytes of [text(1000), text(100 * KIB), text(2 * MIB)]) {
        const size = bytes.length
        for (const path of [`/cas/${blake3(bytes)}`, `/ac/${blake3(bytes)}`]) {
          await server.put(path, bytes)
          const ask = (range) => server.get(path, { headers: { ...ZSTD.headers, range } })
          for (const [range, start, end] of [
            ['bytes=0-0', 0, 1],
            [`bytes=${size / 4 - 1}-${size / 2}`, size / 4 - 1, size / 2 + 1],
            [`bytes=${size / 2}-`, size / 2, size],
            ['bytes=-10', size - 10, size],
          ]) {
            const { status, headers, body } = await ask(range)
            t.same([status, headers['content-range']], [206, `bytes ${start}-${end - 1}/${size}`])
            t.ok(body.equals(bytes.subarray(start, end)))
          }
          t.match(await ask(`bytes=${size}-`), {
            status: 416,
            headers: { 'content-range': `bytes */${size}` },
          })
          t.equal((await ask('bytes=0-1,5-6')).status, 200)
        }
      }
      t.equal(await server.metric('open_transfers'), 0)
    })
  })
}

t.test('on one server', async (t) => {
  const server = await startServer(t)

  t.test('an upload may be compressed, chunked, and of any Content-Type', async (t) => {
    const zstdOf = async (bytes) => {
      const { hash } = await server.upload(bytes, '/scratch')
      return (await server.get(`/scratch/cas/${hash}`, ZSTD)).body
    }
    for (const size of [3000, MIB]) {
      for (const [headers, encode] of [
        [{ 'content-encoding': 'gzip' }, gzipSync],
        [{ 'content-encoding': 'gzip' }, (b) => Buffer.concat([gzipSync(b), Buffer.alloc(MIB)])],
        [{ 'content-encoding': 'br' }, (b) => brotliCompressSync(b, QUICK_BROTLI)],
        [{ 'content-encoding': 'zstd' }, zstdOf],
        [
          { 'content-encoding': 'zstd', 'x-digest-sizebytes': size },
          async (b) => [await zstdOf(b)],
        ],
        [{ 'content-type': 'application/json' }, (b) => [b.subarray(0, 9), b.subarray(9)]],
        [{ 'content-type': 'not a type;;' }, (b) => b],
      ]) {
        const bytes = text(size)
        const path = `/cas/${sha256(bytes)}`
        t.equal((await server.put(path, await encode(bytes), { headers })).status, 200)
        t.ok((await server.get(path)).body.equals(bytes))
      }
    }
  })

  t.test('a namespace isolates its blobs and results', async (t) => {
    const { hash } = await server.upload(text(10), '/team/a')
    await server.put(`/team/a/ac/${hash}`, 'result')
    for (const kind of ['cas', 'ac']) {
      const statusIn = async (prefix) => (await server.get(`${prefix}/${kind}/${hash}`)).status
      t.same(await Promise.all(['/team/a', '//team//%61/'].map(statusIn)), [200, 200])
      t.same(
        await Promise.all(['', '/team', '/team/A', '/team/a/b'].map(statusIn)),
        [404, 404, 404, 404],
      )
    }
    t.equal((await server.get(`/team/a/cas/${hash.toUpperCase()}?x=1`)).status, 200)
  })

  t.test('the empty blob always exists, and an empty result can be stored', async (t) => {
    for (const path of [`/any/cas/${sha256('')}`, `/cas/${blake3('')}`]) {
      await server.delete(path)
      t.match(await server.get(path, ZSTD), { status: 200, headers: { 'content-length': '0' } })
      t.equal((await server.head(path)).status, 200)
      t.same(
        [(await server.put(path, '')).status, (await server.put(path, 'x')).status],
        [200, 400],
      )
    }
    await server.put(`/ac/${sha256('e')}`, '')
    t.match(await server.get(`/ac/${sha256('e')}`), { status: 200, text: /^$/ })
  })
})

t.test('only the configured digest functions are accepted', async (t) => {
  const server = await startServer(t, { storage: { backend: 'memory', digests: ['blake3'] } })
  t.equal((await server.put(`/cas/${sha256('a')}`, 'a')).status, 400)
  t.equal((await server.put(`/cas/${blake3('a')}`, 'a')).status, 200)
})

t.test('status and metrics tell what happened', async (t) => {
  const server = await startServer(t, { storage: { max_size: '4MiB' } })
  const { hash } = await server.upload(text(1000), '/secret-team')
  await server.get(`/secret-team/cas/${hash}`)
  await server.get(`/ac/${hash}`)
  await server.put(`/ac/${hash}`, 'value')
  await server.get(`/ac/${hash}`)
  await server.head(`/ac/${hash}`)

  const status = JSON.parse((await server.get('/status')).text)
  t.match(status, { NumFiles: 2, UncompressedSize: 1005, MaxSize: 4 * MIB, CurrSize: Number })
  t.ok(Math.abs(status.ServerTime - Date.now() / 1000) < 60)
  for (const [name, labels, value] of [
    ['hits_total', { kind: 'ac' }, 2],
    ['misses_total', { kind: 'ac' }, 1],
    ['hits_total', { kind: 'cas' }, 1],
    ['misses_total', { kind: 'cas' }, 0],
    ['received_bytes_total', {}, 1005],
    ['sent_bytes_total', { kind: 'cas' }, 1000],
    ['requests_total', { operation: 'ac_get', code: 404 }, 1],
    ['request_duration_seconds_count', {}, 6],
    ['entries', {}, 2],
    ['logical_bytes', {}, 1005],
  ]) {
    t.equal(await server.metric(name, labels), value, name)
  }
  const packed = await server.get('/metrics', { headers: { 'accept-encoding': 'gzip' } })
  t.notMatch(String(gunzipSync(packed.body)), /secret-team/)

  for (let n = 0; n < 20; n++) await server.upload(randomBytes(300 * KIB))
  t.ok((await server.metric('evictions_total', { reason: 'size' })) > 0)
  t.ok((await server.metric('evicted_age_seconds_count')) > 0)
})
