// Builds and runs docker/Dockerfile with podman, in a store of its own and with no network.
import { execFileSync } from 'node:child_process'
import { eventually, tempDir } from './data.js'
import { launch, ROOT, run, succeed } from './servers.js'
import { TOOL_PATH } from './tools.js'

export const DOCKERFILE = `${ROOT}docker/Dockerfile`

/** podman's own defaults are above what a sandbox may allow. */
const LIMITS = ['--ulimit', 'nofile=20000:20000', '--ulimit', 'nproc=4096:4096']

/** The packages come from npm's cache, which `npm ci` has filled. */
export async function buildImage(t) {
  const store = tempDir()
  const flags = ['--root', `${store}/root`, '--runroot', `${store}/run`, '--runtime', 'runc']
  const options = { env: { PATH: `${TOOL_PATH}:/usr/sbin` }, cwd: ROOT }
  const podman = (...args) => run('podman', [...flags, ...args], options)
  const must = (...args) => succeed('podman', [...flags, ...args], options)
  t.teardown(async () => {
    await podman('rm', '--all', '--force', '--time', '0')
    await podman('rmi', '--all', '--force')
    await run('umount', [`${store}/root/overlay`])
  })

  await succeed('sh', ['-c', '.ci/base-image >"$0"', `${store}/base.tar`], { cwd: ROOT })
  const npm = (key) => execFileSync('npm', ['config', 'get', key], { encoding: 'utf8' }).trim()
  // The cache knows a package by its registry.
  const variables = [
    'PATH=/usr/local/bin:/usr/bin',
    'npm_config_offline=true',
    `npm_config_registry=${npm('registry')}`,
  ]
  const changes = variables.flatMap((variable) => ['--change', `ENV ${variable}`])
  await must('import', ...changes, `${store}/base.tar`, 'localhost/node:24-slim')
  await must(
    ...['build', ...LIMITS, '--format', 'docker', '--pull-never', '--network', 'none'],
    ...[
      '--volume',
      `${npm('cache')}:/root/.npm:O`,
      '--file',
      DOCKERFILE,
      '--tag',
      'aria-cache',
      '.',
    ],
  )

  let containers = 0
  /** Starts the image as docs/deployment.md does, on a read-only root. */
  return function start(t, { env = {}, volumes = [], args = [] } = {}) {
    const name = `cache-${containers++}`
    const started = launch(
      'podman',
      [
        ...[...flags, 'run', '--name', name, ...LIMITS, '--network', 'none', '--memory', '768m'],
        ...['--read-only', '--read-only-tmpfs=false', '--cap-drop', 'all'],
        ...Object.entries(env).flatMap((pair) => ['--env', pair.join('=')]),
        ...volumes.flatMap((volume) => ['--volume', volume]),
        ...['aria-cache', ...args],
      ],
      options,
    )
    t.teardown(() => podman('rm', '--force', '--time', '0', name))
    return Object.assign(started, {
      signal: (signal) => must('kill', '--signal', signal, name),
      exec: (...command) => podman('exec', name, ...command),
      checkHealth: () => podman('healthcheck', 'run', name),
      /** Runs one of the host's programs on the container's network. */
      async onNetwork(...command) {
        const { stdout: pid } = await must('inspect', '--format', '{{.State.Pid}}', name)
        return run('nsenter', [`--target=${pid.trim()}`, '--net', ...command], options)
      },
      logged: (message) =>
        eventually(`the server logs "${message}"`, () => {
          if (started.child.exitCode !== null) throw new Error(`it ended: ${started.stderr}`)
          return started.stdout.includes(message)
        }),
    })
  }
}
