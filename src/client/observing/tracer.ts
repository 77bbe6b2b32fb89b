/** Runs a command under strace: see docs/internals/observing.md. */

import fs from 'node:fs'
import { setTimeout } from 'node:timers/promises'
import { orUndefined } from '../../errors.js'
import { statIfThere } from '../../system/if-there.js'
import type { Caller, Launch } from '../caller.js'
import { SHELLS_OWN } from '../helper/bash-code.js'
import { findProgram, isProgram } from '../keys/tool.js'
import { OBSERVED } from '../keys/variables.js'
import { Uncacheable, Unobservable } from '../uncacheable.js'
import type { Workspace } from '../workspace.js'

const CALLS = [
  '%file,?getdents,getdents64,fchdir,fchmod,fchown,ftruncate,fsetxattr,umask',
  '?fork,?vfork,clone,?clone3,bind,connect,listen,ptrace,setns,?io_uring_setup',
]
const OPTIONS = [
  // The tracer goes into a session of its own, so the command keeps our place, signals and status.
  ...['-DDD', '-f', '--seccomp-bpf', '-q', '-y', '-s24', '-esignal=none', `-etrace=${CALLS}`],
  ...[
    '-everbose=?getdents,getdents64,bind,connect,?clone3,?openat2',
    '-eabbrev=!?getdents,getdents64',
  ],
  // What goes through a ring cannot be seen, and programs do without one on many kernels.
  '-einject=?io_uring_setup:error=ENOSYS',
]
/**
 * The tracer keeps its stderr for as long as any process lives, and whoever reads that would wait.
 * So the command's stderr passes strace as its stdin, of which it lets go.
 */
const BEFORE_TRACER = '_aria_log=$1; shift; exec "$@" <&2 2>"$_aria_log"'
/** It names the tracer in the log, and starts nothing without one. */
const BEHIND_TRACER = `read -rd '' _aria_id </proc/$$/status; _aria_id=\${_aria_id#*TracerPid:?}; _aria_id=\${_aria_id%%[!0-9]*}
((_aria_id)) && echo "tracer $_aria_id" >&2 && exec "$@" 2>&0 </dev/null`
/** bash adds these, or warns of them. */
const KEPT_FROM_BASH = ['SHLVL', '_', 'OLDPWD', 'LC_ALL']
/** How long the command's children may outlive it. */
const LINGER_MS = 1000
const MAX_TRACE_BYTES = 256 * 1024 * 1024

/** One traced run. */
export class Tracer {
  readonly #strace: string
  readonly #traceFile: string
  readonly #logFile: string

  constructor(caller: Caller, workspace: Workspace) {
    const strace = orUndefined(() => findProgram('strace', caller.env, workspace))
    if (!strace || !isProgram('/bin/bash')) throw new Unobservable('install strace and bash')
    if (/^TracerPid:\s*[1-9]/m.test(fs.readFileSync(`/proc/${caller.pid}/status`, 'utf8')))
      throw new Unobservable('run it outside the debugger or tracer that is attached')
    this.#strace = strace
    this.#traceFile = caller.scratchFile('trace')
    this.#logFile = caller.scratchFile('tracer')
  }

  around({ command, env, ...launch }: Launch): Launch {
    if (command[0]?.includes('=')) throw new Uncacheable("its program's name has an =")
    const isKept = (name: string): boolean => KEPT_FROM_BASH.includes(name) || SHELLS_OWN.test(name)
    const variables = Object.entries({ ...env, [OBSERVED]: '1' })
    const restoring = [
      ...['/usr/bin/env', ...KEPT_FROM_BASH.flatMap((name) => ['-u', name]), '--'],
      ...variables.flatMap(([name, value]) => (isKept(name) ? `${name}=${value}` : [])),
    ]
    return {
      ...launch,
      command: [
        ...['/bin/bash', '-pc', BEFORE_TRACER, 'aria-cache', this.#logFile],
        ...[this.#strace, ...OPTIONS, '-o', this.#traceFile],
        ...['/bin/bash', '-pc', BEHIND_TRACER, 'aria-cache', ...restoring, ...command],
      ],
      env: Object.fromEntries(variables.filter(([name]) => name === 'PWD' || !isKept(name))),
    }
  }

  /** Call it once the launch has ended. It throws if the command was never started. */
  checkStarted(): void {
    const log = this.#log()
    // Without the log, the call has gone and taken its files along.
    if (log === undefined || /^tracer \d/m.test(log)) return
    const cause = /strace: (.*)/.exec(log)?.[1] ?? 'it has not said why'
    throw new Unobservable(`allow ptrace, or update strace (it has failed: ${cause})`)
  }

  /** One character for each byte. It throws unless the trace is whole. */
  async trace(): Promise<string> {
    const [, pid] = /^tracer (\d+)/m.exec(this.#log() ?? '') ?? []
    const isRunning = (): boolean =>
      /\) [^ZX] /.test(orUndefined(() => fs.readFileSync(`/proc/${pid}/stat`, 'utf8')) ?? '')
    for (const startMs = performance.now(); isRunning(); await setTimeout(1)) {
      if (performance.now() - startMs > LINGER_MS)
        throw new Uncacheable('it has left a process running')
    }
    const complaint = /strace: (?!.*seccomp).*/.exec(this.#log() ?? '')
    if (complaint) throw new Uncacheable(complaint[0])
    if ((statIfThere(this.#traceFile)?.size ?? 0) > MAX_TRACE_BYTES)
      throw new Uncacheable('it did more than can be examined')
    return fs.readFileSync(this.#traceFile, 'latin1')
  }

  #log(): string | undefined {
    return orUndefined(() => fs.readFileSync(this.#logFile, 'utf8'))
  }
}
