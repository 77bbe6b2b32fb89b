// Drives the gRPC libraries of Go and of C, through programs that make a list of calls.
import fs from 'node:fs'
import { eventually, tempDir } from './data.js'
import { pathOf } from './grpc.js'
import { launch, ROOT, succeed } from './servers.js'

const SOURCES = `${ROOT}test/support/replay`
/** Debian's golang-google-grpc-dev and python3-grpcio. */
const GO_PATH = '/usr/share/gocode'
export const GO_NEEDS = ['go', `${GO_PATH}/src/google.golang.org/grpc`]
export const C_CORE_NEEDS = ['/usr/lib/python3/dist-packages/grpc']

export const C_CORE = ['/usr/bin/python3', `${SOURCES}/replay.py`]

let goBuild
export function goClient() {
  const binary = `${tempDir()}/replay`
  const env = { GO111MODULE: 'off', GOPATH: GO_PATH, GOCACHE: `${ROOT}node_modules/.cache/go` }
  goBuild ??= succeed('go', ['build', '-o', binary, `${SOURCES}/replay.go`], { env }).then(() => [
    binary,
  ])
  return goBuild
}

/**
 * Starts a client on some calls, each `{ name, messages, after, timeoutMs }`. After its messages a
 * call closes its side, unless `after` is `cancel`, `wait`, or `hold`, which keeps the last message
 * back until `finish`. With `repeatMs`, Go makes calls at random for that long. It sends a call's
 * `metadata`, in base64, as RequestMetadata.
 */
export function startReplay([command, ...args], url, calls, settings) {
  const dir = tempDir()
  const dataFile = `${dir}/data`
  const fd = fs.openSync(dataFile, 'w')
  let end = 0
  const spanOf = (bytes) => {
    end += fs.writeSync(fd, bytes)
    return [end - bytes.length, end]
  }
  const planned = calls.map(({ name, messages, ...more }) => ({
    path: pathOf(name),
    messages: messages.map(spanOf),
    timeoutMs: 300_000,
    ...more,
  }))
  fs.closeSync(fd)
  const address = url.replace(/^grpcs?:\/\//, '')
  const plan = {
    address,
    dataFile,
    connections: 1,
    lanes: 1,
    hash: true,
    ...settings,
    calls: planned,
  }
  fs.writeFileSync(`${dir}/plan`, JSON.stringify(plan))
  const started = launch(command, [...args, `${dir}/plan`], { stdio: 'pipe' })
  started.exited.then(() => fs.rmSync(dir, { recursive: true }))
  return {
    child: started.child,
    holding: () =>
      eventually('the calls are made', () => started.stdout.includes('holding'), 300_000),
    /** Resolves to `outcomes`, each with its `code` and its responses' `bytes` and `sha256`. */
    async finish() {
      started.child.stdin.end()
      if ((await started.exited) !== 0) throw new Error(`${command} failed:\n${started.stderr}`)
      return JSON.parse(started.stdout.split('\n')[1])
    },
  }
}

export const replay = (...args) => startReplay(...args).finish()
