import fs from 'node:fs'
import { Memory } from '../client/keys/memory.js'
import { inheritedDescriptors } from '../client/process/inheritance.js'
import { ProcessCaller } from '../client/process/process-caller.js'
import { runAction } from '../client/run-action.js'
import { systemCode } from '../errors.js'
import { openTiers } from './client-flags.js'
import { parseRunRequest, reportOf } from './run-request.js'

/** `aria-run` comes here too when it has no helper. Then `--` is optional. */
export async function run(args: string[], needsSeparator = true): Promise<number> {
  const inherited = inheritedDescriptors()
  const { action, options, showsStats } = parseRunRequest(args, process.env, needsSeparator)
  const tiers = openTiers(options)
  const caller = new ProcessCaller(tiers.local, { inherited, onPrintError })
  const memory = new Memory(() => new Map())
  const result = await runAction(action, options, caller, tiers, memory).finally(() =>
    caller.close(),
  )
  const report = reportOf(result, showsStats)
  if (report) caller.print('stderr', Buffer.from(report))
  const { deadlySignal } = caller
  if (deadlySignal) process.once('exit', () => dieOf(deadlySignal))
  return result.exitCode
}

/** Ends as the command would have, had it written there itself. It then fails to write to us. */
function onPrintError(error: Error): void {
  if (systemCode(error) === 'EPIPE') dieOf('SIGPIPE')
  fs.writeSync(2, `aria-cache: ${error.message}\n`)
  process.exit(1)
}

/** make and the shell tell a command that was killed from one that failed. */
function dieOf(signal: NodeJS.Signals): void {
  const limits = fs.existsSync('/proc/self/limits')
    ? fs.readFileSync('/proc/self/limits', 'utf8')
    : ''
  const wouldDumpCore = /^SIG(?:SEGV|ABRT|BUS|FPE|ILL|QUIT|SYS|TRAP|XCPU|XFSZ)$/.test(signal)
  // Our core file would replace the command's.
  if (wouldDumpCore && !/^Max core file size +0 /m.test(limits)) return
  // Removing a listener brings back the default action, also where Node had set one of its own.
  if (signal !== 'SIGKILL') process.on(signal, dieOf).off(signal, dieOf)
  process.kill(process.pid, signal)
}
