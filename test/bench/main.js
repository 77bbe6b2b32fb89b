// `npm run bench`: runs one benchmark in a process of its own.
import { spawnSync } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { needs } from '../support/tools.js'

const BENCHMARKS = {
  throughput:
    'Blobs and action hits a second, over HTTP beside nginx, and over gRPC.\n' +
    `${' '.repeat(14)}Flags: --against URL, --against-grpc HOST:PORT, --token T, --rounds N, --only 4k,16m`,
  workers: 'Several workers beside one: `hits`, `speed`, `memory`, and what stays `serial`',
  upstream: 'With a far upstream: warm reads (`warm`), and an Xcode entry read cold (`xcode`)',
  'long-link': 'Uploads and downloads at a round trip of 80 ms, over each transport',
  builds:
    "A build of 100,000 actions explained, and the pages' queries. Flags: --actions N, --only sqlite",
  latency: 'Small reads while large uploads and eviction run',
  'event-loop': 'How long the costliest requests hold up all others',
  eviction: 'Full-speed writes into a full cache',
  scale: 'Start, memory, disk and reads with a million entries',
  transfers: 'Memory with 1,000 slow transfers',
  greed: 'Memory under the greediest clients, or those that match a pattern',
  restart: 'The gap in service while one server takes over from another',
  overhead: "Metadata and padding on a build's outputs. It takes their folder",
  'large-blob': 'Memory during a 3 GiB upload and download',
  chunks: 'Whole reads of a spliced blob, beside those of a plain one',
  grpc: 'FindMissingBlobs, and memory during a 2 GiB ByteStream transfer',
  'build-hits': "Action hits with Bazel's metadata, beside a server that records no builds",
  people: "Action hits with a person's token, alone and among 10,000",
  'bucket-scan': "Memory during a bucket's eviction over ten million objects",
  shortcuts: 'What each use of a private API gains, or the one that is named',
  client: 'Keys and hits of one compile, and a declared hit, beside ccache',
  observed: "A declared command's miss, beside the plain command",
  go: "Warm Go builds, beside Go's own cache",
  'client-build': "A C project through aria-run and ccache, and the helper's memory",
  executor: 'The time that a compile takes longer on an executor, beside running it here',
}

const args = process.argv.slice(2)
const name = /^\w/.test(args[0] ?? '') ? args.shift() : 'throughput'
const isKnown = Object.hasOwn(BENCHMARKS, name)
if (!isKnown || args.includes('--help')) {
  console.log('Usage: npm run bench -- [NAME] [FLAGS]\n')
  for (const [one, about] of Object.entries(BENCHMARKS)) console.log(`  ${one.padEnd(12)}${about}`)
  process.exit(isKnown ? 0 : 2)
}

const usesWrk = /^(throughput|workers|upstream|latency|eviction|scale|transfers|shortcuts)$/.test(
  name,
)
const usesNginx = name === 'throughput' && !args.some((arg) => /^--against(=|$)/.test(arg))
const usesH2load = name === 'workers'
const { skip } = needs(
  ...(usesH2load ? ['h2load', 'go'] : []),
  ...(name === 'long-link' ? ['curl', 'go'] : []),
  ...(name === 'build-hits' ? ['go'] : []),
  ...(usesWrk ? ['wrk'] : []),
  ...(usesNginx ? ['nginx'] : []),
)
if (skip) {
  console.error(
    `This benchmark ${skip}. On Debian: apt-get install wrk nginx-light nghttp2-client golang-go`,
  )
  process.exit(2)
}
const script = fileURLToPath(new URL(`${name}.js`, import.meta.url))
process.exitCode = spawnSync(process.execPath, [script, ...args], { stdio: 'inherit' }).status ?? 1
