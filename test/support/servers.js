import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { fileURLToPath } from 'node:url'
import { createServer } from '../../dist/index.js'
import { eventually, tempDir } from './data.js'
import { clientOf } from './http.js'

export const ROOT = fileURLToPath(new URL('../..', import.meta.url))
export const CLI = `${ROOT}dist/cli/main.js`

const { ARIA_CACHE_POISON_BUFFERS, ARIA_CACHE_SHORTCUTS_OFF } = process.env
/** The variable has every test's server run with that many. Results must not depend on the machine. */
export const WORKERS = Number(process.env.ARIA_CACHE_SERVER_WORKERS ?? 1)
const RUNTIME_SWITCHES = {
  ARIA_CACHE_POISON_BUFFERS,
  ARIA_CACHE_SHORTCUTS_OFF,
  ARIA_CACHE_SERVER_WORKERS: String(WORKERS),
}

export const TOKENS = [
  { name: 'ci', token: 'write-secret', scopes: ['read', 'write'] },
  { name: 'dev', token: 'read-secret', scopes: ['read'] },
]

/** Storage for a test that neither restarts nor looks at files. A disk store takes 0.2 s to open. */
export const IN_MEMORY = { backend: 'memory' }

/** A server in this process, with a client for it. */
export async function startServer(t, settings = {}) {
  const dir = settings.storage?.dir ?? tempDir()
  const server = await createServer({
    log: { level: 'silent' },
    ...settings,
    server: { listen: '127.0.0.1:0', workers: WORKERS, ...settings.server },
    storage: { dir, max_size: '256MiB', ...settings.storage },
  })
  t.teardown(() => server.close())
  return { ...clientOf(server.url), ...server, dir }
}

/** Starts a program. `stdout` and `stderr` grow as it writes, and `exited` has its exit code. */
export function launch(command, args, { env, ...options } = {}) {
  const home = tempDir()
  const child = spawn(command, args, {
    cwd: home,
    stdio: ['ignore', 'pipe', 'pipe'],
    // Nothing of the developer's own configuration may reach it.
    env: { PATH: process.env.PATH, HOME: home, ...RUNTIME_SWITCHES, ...env },
    ...options,
  })
  const state = { child, stdout: '', stderr: '' }
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (chunk) => {
      state[name] += chunk
    })
  }
  state.exited = once(child, 'close').then(([code, signal]) => code ?? signal)
  return state
}

export async function run(command, args, options) {
  const started = launch(command, args, options)
  const code = await started.exited
  const { stdout, stderr } = started
  return { code, stdout, stderr, output: stdout + stderr }
}

/** Like `run`, and throws unless the program succeeds. */
export async function succeed(command, args, options) {
  const result = await run(command, args, options)
  if (result.code !== 0) throw new Error(`${command} ended with ${result.code}:\n${result.output}`)
  return result
}

export const runCli = (args, options) => run(process.execPath, [CLI, ...args], options)

/** Waits until a launched server listens, and stops it with the test. */
export async function whenListening(t, started) {
  const { child, exited } = started
  const stop = (signal = 'SIGTERM') => {
    child.kill(signal)
    return exited
  }
  t.teardown(() => stop('SIGKILL'))
  const logs = () =>
    started.stdout
      .split('\n')
      .slice(0, -1)
      .filter((line) => line.startsWith('{'))
      .map((line) => JSON.parse(line))
  const { url, grpcUrl } = await eventually('the server listens', () => {
    if (child.exitCode !== null) throw new Error(`the server ended: ${started.stderr}`)
    return logs().find((line) => line.url)
  })
  return {
    ...clientOf(url),
    grpcUrl,
    child,
    exited,
    stop,
    logs,
    output: () => started.stdout + started.stderr,
  }
}

/** `aria-cache serve` as a process of its own, with a client for it. */
export async function spawnServer(
  t,
  { dir = tempDir(), args = [], nodeFlags = [], ...options } = {},
) {
  const flags = ['serve', '--listen', '127.0.0.1:0', '--dir', dir, ...args]
  return {
    ...(await whenListening(t, launch(process.execPath, [...nodeFlags, CLI, ...flags], options))),
    dir,
  }
}
