// The start of helper.bundle.cjs, which aria-run.bash runs with its folder and its own path.

import path from 'node:path'
import { HelperServer } from '../client/helper/helper-server.js'
import type { LauncherCaller } from '../client/helper/launcher-caller.js'
import type { Request } from '../client/helper/request.js'
import { lastingMemory } from '../client/keys/lasting-memory.js'
import { runAction } from '../client/run-action.js'
import type { Resident } from '../client/tiers/tiers.js'
import { homeDir } from '../config/home.js'
import { parseDuration } from '../config/units.js'
import { openTiers } from './client-flags.js'
import { isHelpFlag } from './flags.js'
import { flagsOf, parseRunRequest, reportOf } from './run-request.js'

const DEFAULT_IDLE_MS = 60_000

const [, codeFile = '', dir = '', launcher = ''] = process.argv
const idleMs = parseDuration(process.env.ARIA_CACHE_HELPER_IDLE ?? '') ?? DEFAULT_IDLE_MS
const memory = lastingMemory()

const resident: Resident = {
  clients: new Map(),
  // The jobs of a failed upload stay in the outbox, for a later run or for `flush`.
  send: (local, remote) =>
    void import('../client/tiers/sender.js')
      .then(({ keepSending }) => keepSending(local, remote, resident.clients))
      .catch(() => {}),
}

async function serve({ args, cwd, env }: Request, caller: LauncherCaller): Promise<number> {
  if (flagsOf(args).some(isHelpFlag)) throw new Error('Node prints the help')
  const { action, options: given, showsStats } = parseRunRequest(args, env, false)
  const cacheDir = path.resolve(cwd, given.dir ?? path.join(env.HOME || homeDir(), '.aria_cache'))
  const options = { ...given, cwd, dir: cacheDir }
  const tiers = openTiers(options, env, resident)
  const result = await runAction(action, options, caller, tiers, memory)
  const report = reportOf(result, showsStats)
  if (report) caller.print('stderr', Buffer.from(report))
  return result.exitCode
}

new HelperServer({ dir, launcher, codeFile, idleMs, serve }).start()
