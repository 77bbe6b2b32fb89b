import { eventually, tempDir } from './data.js'
import { CLI, launch, succeed, whenListening } from './servers.js'
import { TOOL_PATH } from './tools.js'

export const VOLUME_TOOLS = ['unshare', 'nsenter', 'mount']

/**
 * A tmpfs in a mount namespace of its own, which ends with the test. `path` leads to it from here.
 */
export async function smallVolume(t, size) {
  const [dir, isRoot, env] = [tempDir(), process.getuid() === 0, { PATH: TOOL_PATH }]
  const script = `mount -t tmpfs -o size=${size} volume "$0" && echo mounted && exec sleep 3600`
  const holder = launch(
    'unshare',
    ['--mount', ...(isRoot ? [] : ['--map-root-user']), 'sh', '-c', script, dir],
    { env },
  )
  t.teardown(() => holder.child.kill())
  await eventually('it is mounted', () => holder.stdout || holder.stderr)
  if (holder.stderr) throw new Error(holder.stderr)

  const { pid } = holder.child
  const inside = [
    '--target',
    pid,
    '--mount',
    ...(isRoot ? [] : ['--user', '--preserve-credentials']),
  ]
  const serve = [process.execPath, CLI, 'serve', '--listen', '127.0.0.1:0', '--dir', `${dir}/cache`]
  return {
    path: `/proc/${pid}/root${dir}`,
    /** Runs shell commands, in which $0 is the volume. */
    shell: (commands) => succeed('nsenter', [...inside, 'sh', '-c', commands, dir], { env }),
    serve: (more) =>
      whenListening(t, launch('nsenter', [...inside, ...serve], { env: { ...env, ...more } })),
  }
}
