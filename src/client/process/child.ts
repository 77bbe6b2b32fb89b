import { type ChildProcess, type StdioOptions, spawn } from 'node:child_process'
import os from 'node:os'
import { messageOf, orUndefined, systemCode } from '../../errors.js'
import type { Caller } from '../caller.js'
import type { Spawn } from './inheritance.js'

const FORWARDED = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT'] as const

export interface Ending {
  exitCode: number
  signal?: NodeJS.Signals
  /** We got that signal too. */
  wasForwarded?: boolean
}

export interface ChildOptions extends Spawn {
  cwd: string | undefined
  streams: ('inherit' | 'ignore' | 'pipe' | number)[]
  /** Ours above 2 that it gets too, under their numbers. */
  descriptors: readonly number[]
  hasOwnGroup: boolean
  print: Caller['print']
}

/** A running command, which gets the signals that are meant to end this process. */
export class Child {
  readonly process: ChildProcess
  readonly ending: Promise<Ending>

  constructor(private readonly options: ChildOptions) {
    const { command, cwd, env, streams, descriptors, hasOwnGroup, print } = options
    const [program = '', ...args] = command
    const stdio: StdioOptions = Array.from(
      { length: Math.max(2, ...descriptors) + 1 },
      (_, fd) => streams[fd] ?? (descriptors.includes(fd) ? fd : 'ignore'),
    )
    let wasForwarded = false
    const forward = (signal: NodeJS.Signals): void => {
      wasForwarded = true
      this.signal(signal)
    }
    this.process = spawn(program, args, { cwd, env, stdio, detached: hasOwnGroup })
    for (const signal of FORWARDED) process.on(signal, forward)
    this.ending = new Promise<Ending>((resolve) => {
      this.process.on('close', (code, signal) =>
        resolve(
          signal
            ? { exitCode: 128 + os.constants.signals[signal], signal, wasForwarded }
            : { exitCode: code ?? 1 },
        ),
      )
      this.process.on('error', (error) => {
        const isMissing = systemCode(error) === 'ENOENT'
        const why = isMissing ? 'command not found' : messageOf(error)
        print('stderr', Buffer.from(`aria-cache: ${program}: ${why}\n`))
        resolve({ exitCode: isMissing ? 127 : 126 })
      })
    }).finally(() => {
      for (const signal of FORWARDED) process.off(signal, forward)
    })
  }

  signal(signal: NodeJS.Signals): void {
    const { pid } = this.process
    // It may have ended already.
    if (pid) orUndefined(() => process.kill(this.options.hasOwnGroup ? -pid : pid, signal))
  }
}
