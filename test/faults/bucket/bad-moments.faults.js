import { setTimeout } from 'node:timers/promises'
import t from 'tap'
import {
  blob,
  bytesOf,
  deletes,
  newBucket,
  onEachService,
  POLICY,
  STATE,
} from '../../support/bucket.js'
import { eventually, inLanes, MIB, SEED, seeded, sha256, text } from '../../support/data.js'
import { actionResult } from '../../support/protobuf.js'
import { keyOf } from '../../support/stores.js'

const forever = () => new Promise(() => {})
const isState = ({ name }) => name === STATE
const putsResult = ({ kind, name }) => kind === 'put' && name.includes('/ac/')

const FAULTS = {
  stall: forever,
  throttle: (_request, _outgoing, service) => service.error(service.backend === 'gcs' ? 429 : 503),
  reset(_request, outgoing) {
    outgoing.socket.resetAndDestroy()
    return forever()
  },
  async 'lost answer'(request, outgoing) {
    // S3's emulator cannot complete an upload twice, as S3 can.
    if (request.operation !== 'CompleteMultipartUpload') await request.pass()
    return FAULTS.reset(request, outgoing)
  },
  async 'stalled body'(request, outgoing) {
    if (request.kind !== 'get') return undefined
    const { status, headers, body } = await request.pass()
    outgoing.writeHead(status, headers).write(Buffer.from(body).subarray(0, body.length >> 1))
    return forever()
  },
}

onEachService(t, 6, (t, service) => {
  t.test('one stalled read of the shared state fails no write', async (t) => {
    const bucket = await newBucket(t, service)
    const server = await bucket.serve()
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
    t.ok((await server.metric(`${service.backend}_requests_total`, { outcome: 'retried' })) > 0)
  })

  t.test(
    'with 2% of all requests stalled, throttled or reset, no client request fails',
    async (t) => {
      const bucket = await newBucket(t, service)
      const kinds = Object.keys(FAULTS)
      const injected = new Set()
      let requests = 0
      bucket.intercept((...args) => {
        const kind = kinds[seeded(`${SEED} ${requests++}`, 4).readUInt32LE() % (50 * kinds.length)]
        if (kind) injected.add(kind)
        return FAULTS[kind]?.(...args, service)
      })
      const replicas = await Promise.all([bucket.serve(), bucket.serve()])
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
    const bucket = await newBucket(t, service)
    let puts = 0
    bucket.intercept((...args) => args[0].kind === 'put' && ++puts % 2 && FAULTS.reset(...args))
    t.same((await bucket.open()).seen.warnings, [])
  })

  t.test('throttling is met with growing pauses', async (t) => {
    const bucket = await newBucket(t, service)
    const store = await bucket.open()
    const times = []
    bucket.intercept((request) => {
      if (!putsResult(request)) return undefined
      return times.push(performance.now()) <= 4 && service.error(503)
    })
    t.ok(await store.put(keyOf(1), text(100)))
    t.ok(times[4] - times[3] >= 400 && times[4] - times[0] >= 750)
  })

  t.test(
    'eviction runs through although each conditional write commits and answers 500',
    async (t) => {
      const bucket = await newBucket(t, service)
      await bucket.overfill()
      const seen = new Set()
      bucket.intercept(async (request) => {
        const { ifVersion } = request
        if (!isState(request) || !ifVersion || seen.has(ifVersion)) return undefined
        if ((await request.pass()).status < 300) seen.add(ifVersion)
        return service.error(500)
      })
      const store = await bucket.open(POLICY)
      await bucket.shrunkTo(0.95 * POLICY.maxBytes)
      await eventually('the lease is given back', async () => !(await bucket.state()).holder)
      t.same(store.seen.warnings, [])
      t.ok(seen.size >= 4)
    },
  )

  t.test('a first write, small or in parts, knows its own success from a rival', async (t) => {
    const bucket = await newBucket(t, service)
    const store = await bucket.open()
    const seen = new Set()
    bucket.intercept(async (request) => {
      if (!request.ifAbsent || seen.has(request.name)) return undefined
      seen.add(request.name)
      await request.pass()
      return service.error(500)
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
    const bucket = await newBucket(t, service)
    const [first, second] = await Promise.all([1, 2].map(() => bucket.open()))
    for (const round of ['over nothing', 'over an entry']) {
      let straggler
      bucket.intercept((request) => {
        const isDecisive = round === 'over nothing' ? request.ifAbsent : request.ifVersion
        if (straggler || !isDecisive || !putsResult(request)) return undefined
        straggler = request
        return forever()
      })
      await first.put(keyOf(1), Buffer.from('earlier'))
      await second.put(keyOf(1), Buffer.from('later'))
      straggler.isDirect = true // No limit on the rate is to stop it.
      await straggler.pass()
      t.equal(String(await first.get(keyOf(1))), 'later', round)
    }
  })

  t.test('a blob that is stored again between two tries of its eviction stays', async (t) => {
    const bucket = await newBucket(t, service)
    await bucket.overfill()
    const writer = await bucket.open()
    let stored
    bucket.intercept(async (request) => {
      if (stored || !deletes(request, blob(0))) return undefined
      await request.pass()
      stored = writer.put(blob(0), bytesOf(0), { ifAbsent: true })
      return forever()
    })
    const evictor = await bucket.open(POLICY)
    await eventually('the run has ended', () => evictor.seen.evicted.size > 0, 60_000)
    t.same([await stored, await bucket.has(blob(0))], [true, true])
  })

  t.test('any 5xx is retried, through a burst of them', async (t) => {
    const bucket = await newBucket(t, service)
    const store = await bucket.open()
    const statuses = [500, 502, 507, 520, 522, 524, 500]
    bucket.intercept(
      ({ name }) => name.includes('/ac/') && statuses.length > 0 && { status: statuses.pop() },
    )
    t.ok(await store.put(keyOf(1), text(100)))
  })

  t.test('large uploads that are all slow are not all sent again', async (t) => {
    const bucket = await newBucket(t, service)
    const store = await bucket.open()
    let puts = 0
    const link = setTimeout(4000).then(() => puts)
    bucket.intercept(async (request) => {
      if (putsResult(request) && ++puts) await link
    })
    await inLanes(8, 8, (n) => store.put(keyOf(n), seeded(n, 200_000)))
    t.ok((await link) <= 8 + 2, `${await link} were sent`)
  })

  t.test('an answer that a deletion overtakes does not keep the blob present', async (t) => {
    const bucket = await newBucket(t, service)
    const [writer, store] = await Promise.all([1, 2].map(() => bucket.open()))
    await writer.put(blob(0), bytesOf(0))
    let [isHeld, deleting] = [false, undefined]
    bucket.intercept(async (request) => {
      // Otherwise a poll could bring the news first.
      if (request.method === 'GET' && request.name.includes('deletions'))
        return request.pass().then((answer) => (isHeld ? service.error(404) : answer))
      if (isHeld || !request.name.includes('/cas/')) return undefined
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
    const bucket = await newBucket(t, service)
    const server = await bucket.serve()
    const sockets = new Set()
    const areNew = []
    let polls = 0
    bucket.intercept((request, { socket }) => {
      const isNew = !sockets.has(socket)
      sockets.add(socket)
      if (request.kind === 'put' && request.name.includes('/kv/'))
        return areNew.push(isNew) < 4 && service.error(500)
      if (request.method !== 'GET' || !isState(request)) return undefined
      return ++polls === 1 && service.error(403)
    })
    const states = new Set()
    await eventually('three polls have come', async () => {
      states.add(await server.metric(`${service.backend}_up`))
      return polls >= 3
    })
    t.same([...states], [1])
    t.equal((await server.put('/kv/a', 'a')).status, 200)
    t.same(areNew.slice(1), [true, true, true])
  })
})
