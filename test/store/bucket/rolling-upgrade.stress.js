// During an upgrade, replicas of the first release and of this one share a bucket.
import fs from 'node:fs'
import t from 'tap'
import { overviewOf } from '../../support/api.js'
import { newBucket } from '../../support/bucket.js'
import {
  eventually,
  inLanes,
  KIB,
  MIB,
  seeded,
  sha256,
  tempDir,
  writeFiles,
} from '../../support/data.js'
import { actionResult } from '../../support/protobuf.js'
import { s3Variables, startS3 } from '../../support/s3.js'
import { CLI, launch, ROOT, run, succeed, whenListening } from '../../support/servers.js'

const RELEASE = 'd15251c'
const hasRelease =
  (await run('git', ['cat-file', '-e', RELEASE], { cwd: ROOT }).catch(() => ({}))).code === 0

async function buildRelease() {
  const dir = tempDir()
  await succeed('sh', ['-c', 'git archive "$0" | tar -x -C "$1"', RELEASE, dir], { cwd: ROOT })
  fs.symlinkSync(`${ROOT}node_modules`, `${dir}/node_modules`)
  await succeed(process.execPath, ['.build/build.js'], { cwd: dir })
  return `${dir}/dist/cli/main.js`
}

t.test('beside the first release', { skip: !hasRelease && "needs git's history" }, async (t) => {
  const [s3, oldCli] = await Promise.all([startS3(t), buildRelease()])
  const serve = (t, cli, env, toml = '', dir = tempDir()) => {
    const args = [cli, 'serve', '--listen', '127.0.0.1:0', '--dir', dir]
    const cwd = writeFiles(tempDir(), { 'config.toml': toml })
    return whenListening(t, launch(process.execPath, args, { cwd, env }))
  }
  const QUOTA = '[[namespaces]]\nmatch = "pr/*"\nmax_size = "25%"'

  t.test(
    'each serves what the other wrote, and no hit lacks its blob while both evict',
    async (t) => {
      const bucket = await newBucket(s3)
      const env = { ...s3.env, ...s3Variables({ ...bucket.settings, max_size: '4MiB' }) }
      const replicas = await Promise.all([serve(t, oldCli, env), serve(t, CLI, env, QUOTA)])
      const outcomes = new Set()
      const ask = async (n, reader, fetcher) => {
        const namespace = n % 4 < 2 ? '' : '/pr/1'
        const { status } = await reader.get(`${namespace}/ac/${sha256(`${n}`)}`)
        const blob = status === 200 && (await fetcher.get(`${namespace}/cas/${sha256(bytesOf(n))}`))
        outcomes.add(blob ? `hit ${blob.body.equals(bytesOf(n))}` : status)
        return status
      }
      const bytesOf = (n) => seeded(n, 50 * KIB)
      await inLanes(2, 300, async (n) => {
        const [writer, other] = n % 2 ? replicas : replicas.toReversed()
        const [namespace, bytes] = [n % 4 < 2 ? '' : '/pr/1', bytesOf(n)]
        const stdout = { hash: sha256(bytes), sizeBytes: bytes.length }
        outcomes.add((await writer.put(`${namespace}/cas/${stdout.hash}`, bytes)).status)
        outcomes.add(
          (await writer.put(`${namespace}/ac/${sha256(`${n}`)}`, actionResult({ stdout }))).status,
        )
        if ((await ask(n, other, writer)) !== 200) outcomes.add('a new entry missed')
        await ask(n >> 1, writer, other)
      })
      const isWithin = async (one) => (await one.metric('stored_bytes')) <= 4 * MIB
      await eventually(
        'both see it shrink',
        async () => (await Promise.all(replicas.map(isWithin))).every(Boolean),
        90_000,
      )
      await bucket.shrunkTo(4 * MIB)
      for (let n = 0; n < 300; n += 3) await ask(n, ...(n % 2 ? replicas : replicas.toReversed()))
      t.same([...outcomes].sort(), [200, 404, 'hit true'])
      t.same(
        replicas.flatMap((one) => one.logs()).filter(({ msg }) => /failed|damaged|down/.test(msg)),
        [],
      )

      const hits = await Promise.all(
        replicas.map((one) => one.metric('hits_total', { kind: 'ac' })),
      )
      await Promise.all(replicas.map((one) => one.stop()))
      t.equal((await overviewOf(await serve(t, oldCli, env))).totals.hits, hits[0] + hits[1])
    },
  )

  t.test('a folder goes back and forth between them', async (t) => {
    const [dir, paths] = [tempDir(), []]
    for (const [round, cli] of [oldCli, CLI, oldCli, CLI].entries()) {
      const server = await serve(t, cli, {}, cli === CLI ? QUOTA : '', dir)
      for (const bytes of [100, MIB]) {
        paths.push([`/pr/1/kv/${round}-${bytes}`, seeded(round, bytes)])
        await server.put(...paths.at(-1))
      }
      for (const [path, bytes] of paths) t.ok((await server.get(path)).body.equals(bytes), path)
      if (cli === CLI) {
        const isCounted = async () => (await server.metric('namespace_entries')) === paths.length
        await eventually('the rule counts them all', isCounted)
      }
      await server.stop()
    }
  })
})
