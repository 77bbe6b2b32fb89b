import fs from 'node:fs'
import { loginFor } from '../client/logins.js'
import { loadConfig } from '../config/load.js'
import { blake3Of } from '../content/blake3.js'
import { messageOf, SetupError } from '../errors.js'
import { startServer } from '../server/server.js'
import { isPrivateFolder } from '../system/private-folder.js'
import { MAX_SOCKET_PATH_BYTES } from '../system/socket-probe.js'
import { CLIENT_FLAGS_HELP, openTiers, parseClientFlags } from './client-flags.js'
import { serveUntilStopped } from './server-process.js'

const USAGE = `Usage: aria-cache xcode [FLAGS]

Serves Xcode's compilation cache on a Unix socket, in front of the shared cache if there is one,
and prints the build settings for it.

${CLIENT_FLAGS_HELP}
  --cache-readonly         ARIA_CACHE_READONLY    Send nothing to the server

It reads no config file. The variables of \`serve\` hold, such as ARIA_CACHE_XCODE_LISTEN=unix:PATH
for another socket, or ARIA_CACHE_SERVER_LISTEN=127.0.0.1:8080 for the dashboard.
`

export async function run(args: string[]): Promise<number> {
  const { options } = parseClientFlags(args, USAGE)
  const { local, remote } = openTiers(options)
  const dir = `${local.dir}/xcode`
  const env = { ...process.env }
  const defaults: Record<string, () => string | undefined> = {
    ARIA_CACHE_STORAGE_DIR: () => dir,
    ARIA_CACHE_STORAGE_MAX_SIZE: () => String(local.maxBytes),
    ARIA_CACHE_XCODE_LISTEN: () => `unix:${socketIn(dir, 'xcode.sock')}`,
    // On a port, other users of this machine could write with our token.
    ARIA_CACHE_SERVER_LISTEN: () => `unix:${socketIn(dir, 'http.sock')}`,
    ARIA_CACHE_SERVER_WORKERS: () => '1',
    ARIA_CACHE_UPSTREAM_URL: () => remote?.url,
    // By then the URL is known, which may be another than the remote.
    ARIA_CACHE_UPSTREAM_TOKEN: () =>
      env.ARIA_CACHE_UPSTREAM_TOKEN_FILE
        ? ''
        : ((remote && options.token) ?? loginFor(env.ARIA_CACHE_UPSTREAM_URL ?? '', env)?.token),
    ARIA_CACHE_UPSTREAM_WRITE: () => String(remote !== undefined && !options.readonly),
  }
  for (const [name, fallback] of Object.entries(defaults))
    env[name] = env[name]?.trim() || fallback()
  const config = loadConfig({ env })
  const onStart = (): void => void process.stdout.write(settingsFor(config.xcode.listen?.path))
  // A port is for the dashboard, and every user of the machine can reach it.
  const hasPort = [config.server.listen, config.grpc.listen].some((one) => one && 'host' in one)
  await serveUntilStopped(startServer(config, hasPort ? ['read'] : undefined), { onStart })
  return 0
}

/** The same path at each start, since it is in the project's settings. */
function socketIn(dir: string, name: string): string {
  const isShort = Buffer.byteLength(`${dir}/${name}`) <= MAX_SOCKET_PATH_BYTES
  const folder = isShort
    ? dir
    : `/tmp/aria-cache-xcode-${process.geteuid?.()}-${blake3Of(dir).slice(0, 16)}`
  try {
    fs.mkdirSync(folder, { recursive: true, mode: 0o700 })
  } catch (error) {
    throw new SetupError(`--cache-local: cannot use ${folder} (${messageOf(error)})`)
  }
  if (isShort || isPrivateFolder(folder)) return `${folder}/${name}`
  throw new SetupError(`${folder} must be a folder that only this user can enter. Remove it.`)
}

function settingsFor(socket: string | undefined): string {
  return `
// Add these to an .xcconfig file, or to the project's build settings.
COMPILATION_CACHE_ENABLE_CACHING = YES
COMPILATION_CACHE_ENABLE_PLUGIN = YES
COMPILATION_CACHE_REMOTE_SERVICE_PATH = ${socket}
// For hits between checkouts at different paths. The two with PROJECT need Xcode 27.
SWIFT_ENABLE_PREFIX_MAPPING = YES
SWIFT_ENABLE_PROJECT_PREFIX_MAPPING = YES
CLANG_ENABLE_PREFIX_MAPPING = YES
CLANG_ENABLE_PROJECT_PREFIX_MAPPING = YES

`
}
