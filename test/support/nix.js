import { tempDir, writeFiles } from './data.js'
import { run } from './servers.js'

/** Nix with a store and a memory of its own. */
export function machine(token, store = tempDir()) {
  const home = writeFiles(tempDir(), { netrc: `machine 127.0.0.1 login nix password ${token}\n` })
  const settings = [
    `store = ${store}`,
    `netrc-file = ${home}/netrc`,
    'experimental-features = nix-command',
    'substituters =',
    'build-users-group =',
  ]
  const env = { HOME: home, NIX_CONFIG: settings.join('\n') }
  return { store, nix: (tool, ...args) => run(tool, args, { env }) }
}
