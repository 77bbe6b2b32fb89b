import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import { blob, bytesOf, newBucket, POLICY } from '../../support/bucket.js'
import { eventually, inLanes, MIB, SEED, seeded, sha256, text } from '../../support/data.js'
import { actionResult } from '../../support/protobuf.js'
import { s3Error, startS3 } from '../../support/s3.js'
import { startServer } from '../../support/servers.js'
import { keyOf, openS3 } from '../../support/stores.js'

const s3 = await startS3(t)
// These tests mostly wait, each on a bucket of its own.
t.jobs = 6

const forever = () => new Promise(() => {})
const isState = ({ url }) => url.pathname.endsWith('/state.json')
const serve = (t, { settings }, more) =>
  startServer(t, { storage: { backend: 's3', s3: { ...settings, ...more } } })

t.test('one stalled read of the shared state fails no write', async (t) => {
  const bucket = await newBucket(s3)
  const server = await serve(t, bucket)
  let stalls = 0
  bucket.intercept(
    (request) => request.method === 'GET' && isState(request) && !stalls++ && forever(),
  )
  const statuses = new Set()
  await eventually('the polls have gone on', async () => {
    const bytes = text(1000)
    statuses.add((await server.put(`/cas/${sha256(bytes)}`, bytes)).status)
    return stalls > 4
  })
  t.same([...statuses], [200])
  t.ok((await server.metric('s3_requests_total', { outcome: 'retried' })) > 0)
})

const FAULTS = {
  stall: forever,
  throttle: () => s3Error(503, 'SlowDown'),
  reset(_request, outgoing) {
    outgoing.socket.resetAndDestroy()
    return forever()
  },
  async 'lost answer'(request, outgoing) {
    // The emulator cannot complete an upload twice, as S3 can.
    if (request.operation !== 'CompleteMultipartUpload') await request.pass()
    return FAULTS.reset(request, outgoing)
  },
  async 'stalled body'(request, outgoing) {
    if (request.operation !== 'GetObject') return undefined
    const { status, headers, body } = await request.pass()
    outgoing.writeHead(status, headers).write(body.subarray(0, body.length >> 1))
    return forever()
  },
}

t.test(
  'with 2% of all requests stalled, throttled or reset, no client request fails',
  async (t) => {
    const bucket = await newBucket(s3)
    const kinds = Object.keys(FAULTS)
    const injected = new Set()
    let requests = 0
    bucket.intercept((...args) => {
      const kind = kinds[seeded(`${SEED} ${requests++}`, 4).readUInt32LE() % (50 * kinds.length)]
      if (kind) injected.add(kind)
      return FAULTS[kind]?.(...args)
    })
    const replicas = await Promise.all([serve(t, bucket), serve(t, bucket)])
    const failures = []
    await inLanes(12, 400, async (n) => {
      const [writer, reader] = n % 2 ? replicas : replicas.toReversed()
      const bytes = seeded(n, n % 100 ? 1000 + 100 * n : 20 * MIB)
      const result = actionResult({ stdout: { hash: sha256(bytes), sizeBytes: bytes.length } })
      const entries = [
        [`/cas/${sha256(bytes)}`, bytes],
        [`/ac/${sha256(`${n}`)}`, result],
        [`/kv/${n}`, text(100)],
      ]
      for (const [path, body] of entries) {
        const [put, got] = [await writer.put(path, body), await reader.get(path)]
        if (put.status !== 200 || !got.body.equals(body))
          failures.push([path, put.text, got.status])
      }
    })
    t.same(failures, [])
    t.same([...injected].sort(), kinds.toSorted())
  },
)

t.test('a start at which every first try fails still finds that conditions work', async (t) => {
  const bucket = await newBucket(s3)
  let puts = 0
  bucket.intercept(
    (...args) => args[0].operation === 'PutObject' && ++puts % 2 && FAULTS.reset(...args),
  )
  t.same((await openS3(t, bucket.settings)).seen.warnings, [])
})

t.test('throttling is met with growing pauses', async (t) => {
  const bucket = await newBucket(s3)
  const store = await openS3(t, bucket.settings)
  const times = []
  bucket.intercept(({ method, url }) => {
    if (method !== 'PUT' || !url.pathname.includes('/ac/')) return undefined
    return times.push(performance.now()) <= 4 && s3Error(503, 'SlowDown')
  })
  t.ok(await store.put(keyOf(1), text(100)))
  t.ok(times[4] - times[3] >= 400 && times[4] - times[0] >= 750)
})

t.test(
  'eviction runs through although each conditional write commits and answers 500',
  async (t) => {
    const bucket = await newBucket(s3)
    await bucket.overfill()
    const seen = new Set()
    bucket.intercept(async (request) => {
      const { headers, url, body } = request
      const id = `${url.pathname} ${headers['if-match']} ${sha256(body)}`
      if (!isState(request) || !headers['if-match'] || seen.has(id)) return undefined
      seen.add(id)
      await request.pass()
      return s3Error(500, 'InternalError')
    })
    const store = await openS3(t, bucket.settings, POLICY)
    await bucket.shrunkTo(0.95 * POLICY.maxBytes)
    const holder = () =>
      JSON.parse(fs.readFileSync(bucket.fileOf('aria-v1/state.json'), 'utf8') || '{}')
    await eventually('the lease is given back', () => holder().id && !holder().holder)
    t.same(store.seen.warnings, [])
    t.ok(seen.size >= 4)
  },
)

t.test('a first write, small or in parts, knows its own success from a rival', async (t) => {
  const bucket = await newBucket(s3)
  const store = await openS3(t, bucket.settings)
  const seen = new Set()
  bucket.intercept(async (request) => {
    const { pathname } = request.url
    if (!request.headers['if-none-match'] || seen.has(pathname)) return undefined
    seen.add(pathname)
    await request.pass()
    return s3Error(500, 'InternalError')
  })
  for (const bytes of [seeded(1, 100), seeded(2, 20 * MIB)]) {
    const key = keyOf(bytes.length)
    t.equal(await store.put(key, bytes, { ifAbsent: true }), true)
    t.equal(await store.put(key, text(100), { ifAbsent: true }), false)
    t.ok((await store.get(key)).equals(bytes))
  }
  t.type(await store.documents.open('history.json.gz').write(text(100), undefined), 'string')
  t.equal(await store.documents.open('history.json.gz').write(text(100), undefined), undefined)
})

t.test('a write that was overtaken and arrives late undoes no later one', async (t) => {
  const bucket = await newBucket(s3)
  const [first, second] = await Promise.all([1, 2].map(() => openS3(t, bucket.settings)))
  for (const round of ['over nothing', 'over an entry']) {
    let straggler
    bucket.intercept((request) => {
      const isDecisive = request.headers[round === 'over nothing' ? 'if-none-match' : 'if-match']
      if (straggler || !isDecisive || !request.url.pathname.includes('/ac/')) return undefined
      straggler = request
      return forever()
    })
    await first.put(keyOf(1), Buffer.from('earlier'))
    await second.put(keyOf(1), Buffer.from('later'))
    await straggler.pass()
    t.equal(String(await first.get(keyOf(1))), 'later', round)
  }
})

t.test('a blob that is stored again between two tries of its eviction stays', async (t) => {
  const bucket = await newBucket(s3)
  await bucket.overfill()
  const writer = await openS3(t, bucket.settings)
  let stored
  bucket.intercept(async (request) => {
    if (request.operation !== 'DeleteObjects' || stored || !request.body.includes(blob(0).name))
      return undefined
    await request.pass()
    stored = writer.put(blob(0), bytesOf(0), { ifAbsent: true })
    return forever()
  })
  const evictor = await openS3(t, bucket.settings, POLICY)
  await eventually('the run has ended', () => evictor.seen.evicted.size > 0, 60_000)
  t.same([await stored, bucket.has(blob(0))], [true, true])
})

t.test('any 5xx is retried, through a burst of them', async (t) => {
  const bucket = await newBucket(s3)
  const store = await openS3(t, bucket.settings)
  const statuses = [500, 502, 507, 520, 522, 524, 500]
  bucket.intercept(
    ({ url }) => url.pathname.includes('/ac/') && statuses.length > 0 && { status: statuses.pop() },
  )
  t.ok(await store.put(keyOf(1), text(100)))
})

t.test('large uploads that are all slow are not all sent again', async (t) => {
  const bucket = await newBucket(s3)
  const store = await openS3(t, bucket.settings)
  let puts = 0
  const link = setTimeout(4000).then(() => puts)
  bucket.intercept(async ({ method, url }) => {
    if (method === 'PUT' && url.pathname.includes('/ac/') && ++puts) await link
  })
  await inLanes(8, 8, (n) => store.put(keyOf(n), seeded(n, 200_000)))
  t.ok((await link) <= 8 + 2, `${await link} were sent`)
})

t.test('an answer that a deletion overtakes does not keep the blob present', async (t) => {
  const bucket = await newBucket(s3)
  const [writer, store] = await Promise.all([1, 2].map(() => openS3(t, bucket.settings)))
  await writer.put(blob(0), bytesOf(0))
  let [isHeld, deleting] = [false, undefined]
  bucket.intercept(async (request) => {
    // Otherwise a poll could bring the news first.
    if (request.method === 'GET' && request.url.pathname.includes('deletions'))
      return request.pass().then((answer) => (isHeld ? s3Error(404, 'NoSuchKey') : answer))
    if (isHeld || !request.url.pathname.includes('/cas/')) return undefined
    isHeld = true
    const answer = request.pass()
    deleting = answer.then(() => store.delete(blob(0)))
    return deleting.then(() => answer)
  })
  await store.has(blob(0))
  // On a busy machine, a second attempt answers that lookup before the deletion is done.
  t.same([await deleting, await store.has(blob(0))], [true, false])
})

t.test('a retry takes a new connection, and one failed poll is no outage', async (t) => {
  const bucket = await newBucket(s3)
  const server = await serve(t, bucket)
  const sockets = new Set()
  const areNew = []
  let polls = 0
  bucket.intercept((request, { socket }) => {
    const isNew = !sockets.has(socket)
    sockets.add(socket)
    if (request.method === 'PUT' && request.url.pathname.includes('/kv/'))
      return areNew.push(isNew) < 4 && s3Error(500, 'InternalError')
    if (request.method !== 'GET' || !isState(request)) return undefined
    return ++polls === 1 && s3Error(403, 'AccessDenied')
  })
  const states = new Set()
  await eventually('three polls have come', async () => {
    states.add(await server.metric('s3_up'))
    return polls >= 3
  })
  t.same([...states], [1])
  t.equal((await server.put('/kv/a', 'a')).status, 200)
  t.same(areNew.slice(1), [true, true, true])
})

/** Quoted ETags only, and one write a second for each key. */
function likeR2() {
  const writtenAt = new Map()
  return ({ operation, headers, url }) => {
    for (const name of ['if-match', 'if-none-match', 'x-amz-copy-source-if-match']) {
      if (headers[name] === undefined || headers[name] === '*') continue
      if (!/^".*"$/.test(headers[name])) return s3Error(412, 'PreconditionFailed')
      headers[name] = headers[name].slice(1, -1)
    }
    if (!['PutObject', 'CopyObject', 'DeleteObject'].includes(operation)) return undefined
    if (performance.now() - writtenAt.get(url.pathname) < 1000)
      return s3Error(429, 'TooManyRequests')
    writtenAt.set(url.pathname, performance.now())
  }
}

t.test("on R2's rules it starts, takes a burst for one key, and evicts", async (t) => {
  const bucket = await newBucket(s3)
  await bucket.overfill()
  bucket.intercept(likeR2())
  const [a, b] = await Promise.all([1, 2].map(() => openS3(t, bucket.settings, POLICY)))
  await inLanes(40, 80, (n) => a.put(keyOf('busy'), text(100 + n)))
  await a.put(keyOf('busy'), Buffer.from('last'))
  t.equal(String(await b.get(keyOf('busy'))), 'last')
  await bucket.shrunkTo(0.95 * POLICY.maxBytes)
  t.same([bucket.has(blob(0)), (await b.get(blob(29))).equals(bytesOf(29))], [false, true])
  t.same([...a.seen.warnings, ...b.seen.warnings], [])
})
