import os from 'node:os'
import t from 'tap'
import { shareOf, workerCount } from '../../dist/cluster/worker-count.js'
import { validateSettings } from '../../dist/config/validate.js'
import { createServer } from '../../dist/index.js'
import { cgroupLimits, usableResources } from '../../dist/system/resources.js'
import { MIB, tempDir, writeFiles } from '../support/data.js'
import { clientOf } from '../support/http.js'

const GIB = 1024 * MIB
const count = (cores, memoryBytes, settings = {}) =>
  workerCount(validateSettings(settings), { cores, memoryBytes })

t.test('"auto" follows the cores and the memory', async (t) => {
  const byCores = [0.5, 1, 2, 3.9, 4, 9, 16, 64].map((cores) => count(cores, 64 * GIB))
  t.same(byCores, [1, 1, 1, 1, 2, 4, 8, 8])
  const byMemory = [128 * MIB, 512 * MIB, GIB, 2 * GIB, 8 * GIB].map((bytes) => count(64, bytes))
  t.same(byMemory, [1, 1, 1, 3, 8])
  t.equal(count(64, 2 * GIB, { storage: { hot_cache_size: '1GiB' } }), 1)
})

t.test('the memory backend and createServer have one unless told otherwise', async (t) => {
  const storage = { backend: 'memory' }
  t.equal(count(64, 64 * GIB, { storage }), 1)
  t.equal(count(1, 128 * MIB, { storage, server: { workers: '12' } }), 12)
  t.capture(os, 'availableParallelism', () => 4)
  const workersWith = async (workers) => {
    const server = await createServer({
      server: { listen: '127.0.0.1:0', workers },
      storage: { dir: tempDir() },
      log: { level: 'silent' },
    })
    return clientOf(server.url).metric('workers').finally(server.close)
  }
  t.equal(await workersWith(undefined), 1)
  const { cores, memoryBytes } = usableResources()
  t.equal(await workersWith('auto'), count(cores, memoryBytes))
})

t.test('the workers share the hot cache, and together stay within its size', async (t) => {
  const config = validateSettings({ storage: { hot_cache_size: 1000 } })
  const shares = [1, 2, 3].map((workers) => shareOf(config, workers).storage.hot_cache_size)
  t.same(shares, [1000, 500, 333])
})

t.test('anything but "auto" or a number in range is refused', async (t) => {
  t.equal(validateSettings({ server: { workers: ' Auto' } }).server.workers, 'auto')
  for (const workers of [0, -1, 1.5, 33, 'all', true]) {
    t.throws(() => validateSettings({ server: { workers } }), /server\.workers: .* from 1 to 32/)
  }
})

t.test("a container's limits are read from its cgroup and from those above", async (t) => {
  const limitsWith = (own, files) => {
    const root = writeFiles(tempDir(), { 'proc/self/cgroup': own })
    writeFiles(`${root}/sys/fs/cgroup`, files)
    return cgroupLimits(root)
  }
  const none = { cores: Infinity, memoryBytes: Infinity }
  t.same(cgroupLimits(tempDir()), none)
  t.same(limitsWith('0::/\n', { 'cpu.max': 'max 100000\n', 'memory.max': 'max\n' }), none)
  t.same(limitsWith('0::/\n', { 'cpu.max': '250000 100000\n', 'memory.max': `${GIB}\n` }), {
    cores: 2.5,
    memoryBytes: GIB,
  })
  const nested = {
    'pod/cpu.max': '400000 100000\n',
    'pod/memory.max': `${2 * GIB}\n`,
    'pod/app/cpu.max': 'max 100000\n',
    'pod/app/memory.high': `${GIB}\n`,
  }
  t.same(limitsWith('0::/pod/app\n', nested), { cores: 4, memoryBytes: GIB })
  const version1 = {
    'cpu,cpuacct/cpu.cfs_quota_us': '300000\n',
    'cpu,cpuacct/cpu.cfs_period_us': '100000\n',
    'memory/memory.limit_in_bytes': `${GIB}\n`,
  }
  const hostPaths = '5:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc\n1:name=systemd:/docker/abc\n'
  t.same(limitsWith(hostPaths, version1), { cores: 3, memoryBytes: GIB })
  const unlimited = { ...version1, 'cpu,cpuacct/cpu.cfs_quota_us': '-1\n' }
  t.equal(limitsWith(hostPaths, unlimited).cores, Infinity)
})
