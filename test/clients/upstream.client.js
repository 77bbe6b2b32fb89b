import t from 'tap'
import { ACTIONS, bazelBuild, needsBazel } from '../support/bazel.js'
import { eventually } from '../support/data.js'
import { startNginx } from '../support/nginx.js'
import { startServer, succeed, TOKENS } from '../support/servers.js'
import { needs } from '../support/tools.js'
import { startFarLine, whenSent } from '../support/upstream.js'
import { startXcode } from '../support/xcode.js'

t.jobs = 2

const grpc = { listen: '127.0.0.1:0' }
const overGrpc = ({ grpcUrl }) => [`--remote_cache=${grpcUrl}`, '--remote_instance_name=team']
const overHttp = ({ url }) => [`--remote_cache=${url}/team`]

t.test(
  'Bazel builds through one server, and hits through another, then with no upstream',
  needsBazel(),
  async (t) => {
    const origin = await startServer(t, { auth: { tokens: TOKENS } })
    const url = await startFarLine(t, origin.url, 50)
    const ci = await startServer(t, { grpc, upstream: { url, token: 'write-secret', write: true } })
    const first = await bazelBuild(overGrpc(ci))
    await whenSent(ci)

    const office = await startServer(t, {
      grpc,
      upstream: { url, token: 'read-secret', max_age: '1s' },
    })
    const minimal = await bazelBuild([...overGrpc(office), '--remote_download_minimal'], {
      upload: false,
    })
    t.same([first.hits, minimal.hits], [0, ACTIONS])
    await eventually('all is prefetched', async () => (await office.metric('logical_bytes')) > 8e6)
    await origin.close()
    const alone = await bazelBuild(overHttp(office), { upload: false })
    t.same([alone.hits, alone.outputs], [ACTIONS, first.outputs])
    t.notMatch(first.log + minimal.log + alone.log, /WARNING: .*(remote|cache)/i)
  },
)

t.test("nginx's WebDAV can be the upstream", needsBazel('nginx'), async (t) => {
  const url = await startFarLine(t, (await startNginx(t)).url, 50)
  const ci = await startServer(t, { upstream: { url, namespace: 'team', write: true } })
  const first = await bazelBuild(overHttp(ci))
  await whenSent(ci)
  const second = await bazelBuild(
    overHttp(await startServer(t, { upstream: { url, namespace: 'team' } })),
    {
      upload: false,
    },
  )
  t.same([second.hits, second.outputs], [ACTIONS, first.outputs])
  t.equal(await ci.metric('upstream_dropped_total'), 0)
})

// LLVM's client is built on the same C core.
const SAVE_AND_LOAD = `
import grpc, sys
channel = grpc.insecure_channel('unix:' + sys.argv[1], [('grpc.max_receive_message_length', -1)])
call = lambda name: channel.unary_unary('/compilation_cache_service.cas.v1.CASDBService/' + name)
field = lambda number, data: bytes([number * 8 + 2, len(data)]) + data
saved = call('Save')(field(1, field(1, field(2, sys.executable.encode()))))
loaded = call('Load')(field(1, saved[2:]))
print(loaded[:2].hex(), loaded.endswith(open(sys.executable, 'rb').read()))
`

t.test(
  "gRPC's C core reaches Xcode's socket",
  needs('/usr/lib/python3/dist-packages/grpc'),
  async (t) => {
    const { socket } = await startXcode(t)
    t.equal(
      (await succeed('/usr/bin/python3', ['-c', SAVE_AND_LOAD, socket])).stdout,
      '0802 True\n',
    )
  },
)
