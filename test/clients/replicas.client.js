// Bazel over gRPC, through HAProxy, on two replicas of one bucket.
import t from 'tap'
import { bazelBuild, needsBazel } from '../support/bazel.js'
import { newBucket, onEachService } from '../support/bucket.js'
import { eventually, inLanes, MIB, seeded, sha256, tempDir, writeFiles } from '../support/data.js'
import { freePort } from '../support/http.js'
import { launch, spawnServer } from '../support/servers.js'
import { READ_TOKEN, TOKEN_ENV, TOOL_PATH, WRITE_TOKEN } from '../support/tools.js'

const MAX_BYTES = 48 * MIB
const STEPS = 40
const files = {
  BUILD: `
[genrule(name = "s%d" % n, outs = ["%d.bin" % n], cmd = "head -c 200000 /dev/urandom > $@") for n in range(${STEPS - 1})]
genrule(name = "all_of_them", srcs = [":s%d" % n for n in range(${STEPS - 1})], outs = ["all.bin"], cmd = "cat $(SRCS) > $@")`,
}

async function balance(t, replicas) {
  const port = await freePort()
  const servers = replicas.map(
    ({ grpcUrl }, n) => `server r${n} ${new URL(grpcUrl).host} proto h2 check inter 200 fall 1`,
  )
  const config = `
defaults
  mode http
  timeout connect 2s
  timeout client 1m
  timeout server 1m
  option redispatch 1
listen cache
  bind 127.0.0.1:${port} proto h2
  ${servers.join('\n  ')}
`
  const { child } = launch('haproxy', ['-f', `${writeFiles(tempDir(), { config })}/config`], {
    env: { PATH: TOOL_PATH },
  })
  t.teardown(() => child.kill('SIGKILL'))
  return [`--remote_cache=grpc://127.0.0.1:${port}`, '--jobs=8']
}

onEachService(
  t,
  1,
  (t, service) => {
    t.test(
      'a build survives a killed replica, and the size holds',
      needsBazel('haproxy'),
      async (t) => {
        const bucket = await newBucket(t, service)
        const env = {
          ...TOKEN_ENV,
          ...bucket.variables({ max_size: MAX_BYTES }),
          ARIA_CACHE_GRPC_LISTEN: '127.0.0.1:0',
        }
        const [doomed, survivor] = await Promise.all([1, 2].map(() => spawnServer(t, { env })))
        const flags = await balance(t, [doomed, survivor])

        let [uploads, killed] = [0, undefined]
        bucket.intercept(async ({ kind, name }) => {
          if (kind !== 'put' || !name.includes('/cas/_/') || ++uploads < STEPS) return
          killed ??= doomed.metric('requests_total', { protocol: 'grpc' }).then(async (served) => {
            await doomed.stop('SIGKILL')
            return served
          })
          await killed
        })
        const first = await bazelBuild(flags, { files, token: WRITE_TOKEN })
        t.ok((await killed) > 0, 'it had served a part of the build')
        t.notMatch(first.log, /WARNING: Remote Cache/)
        const second = await bazelBuild(flags, { files, token: READ_TOKEN, upload: false })
        t.same([second.hits, second.outputs], [STEPS, first.outputs])

        const replicas = [survivor, await spawnServer(t, { env })]
        const statuses = new Set()
        for (let round = 0; round < 3; round++) {
          await inLanes(4, MAX_BYTES / MIB, async (n) => {
            const bytes = seeded(`${round} ${n}`, MIB)
            statuses.add(
              (await replicas[n % 2].as(WRITE_TOKEN).put(`/cas/${sha256(bytes)}`, bytes)).status,
            )
          })
          await bucket.shrunkTo(MAX_BYTES)
        }
        t.same([...statuses], [200])
        t.same(await bucket.objects('aria-v1/ac/'), [], 'the oldest have gone')
        await eventually('both know the size', async () =>
          (await Promise.all(replicas.map((one) => one.metric('stored_bytes')))).every(
            (bytes) => bytes <= MAX_BYTES,
          ),
        )
      },
    )
  },
  ['Azure', 'GCS'],
)
