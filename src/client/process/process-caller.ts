import fs from 'node:fs'
import os from 'node:os'
import { orUndefined } from '../../errors.js'
import type { Caller, Execution, Feeds, Launch } from '../caller.js'
import { makeTemporaryFolder } from '../keys/ask.js'
import { identityOf } from '../keys/file-hashes.js'
import type { LocalCache } from '../tiers/local-cache.js'
import { withRawBytes } from './inheritance.js'

const INTERRUPTS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

export interface Standing {
  /** Where the command runs, if not in the process's own folder. */
  cwd?: string
  /** Set if the process stands in for its command, which is the end of its own command line. */
  inherited?: readonly number[]
  onPrintError?(error: Error): void
}

/** This process as the caller: it runs a command as its child. */
export class ProcessCaller implements Caller {
  readonly pid = process.pid
  readonly env = { ...process.env }
  readonly umask = process.umask()
  readonly hasMergedStreams = identityOf(fs.fstatSync(1)) === identityOf(fs.fstatSync(2))
  /** The signal of which a process that stands in for the command would have died. */
  deadlySignal: NodeJS.Signals | undefined
  #scratchDir: string | undefined
  #hasBegunStdin = false
  #interruption: NodeJS.Signals | undefined

  constructor(
    private readonly local: LocalCache,
    private readonly standing: Standing,
  ) {}

  get isOnTerminal(): boolean {
    // Node's streams take long to load, and are not needed to rule out a file or a pipe.
    return fs.fstatSync(2).isCharacterDevice() && process.stderr.isTTY === true
  }

  async feeds(): Promise<Feeds> {
    const stdin = await (await import('./stdin.js')).examineStdin()
    this.#hasBegunStdin = stdin === 'begun'
    return { mayHaveInput: stdin !== 'empty', descriptors: [...(this.standing.inherited ?? [])] }
  }

  scratchFile(name: string): string {
    this.#scratchDir ??= makeTemporaryFolder()
    return `${this.#scratchDir}/${name}`
  }

  prepareToWrite(): void {
    // The umask is the process's own, and the process is still here.
  }

  /** The signals of a program that uses the library are its own. */
  onInterrupt(listener: () => void): () => void {
    const signals = this.standing.inherited ? INTERRUPTS : []
    const interrupt = (signal: NodeJS.Signals): void => {
      this.deadlySignal = this.#interruption = signal
      listener()
    }
    for (const signal of signals) process.on(signal, interrupt)
    return () => {
      for (const signal of signals) process.off(signal, interrupt)
    }
  }

  afterwards(work: () => void): void {
    orUndefined(work)
  }

  async inTurn<Result>(key: string, work: () => Promise<Result>): Promise<Result> {
    return (await import('../tiers/lock.js')).withLock([`${this.local.base}/locks/${key}`], work)
  }

  readonly print: Caller['print'] = (stream, bytes) => {
    const { onPrintError } = this.standing
    if (onPrintError && process[stream].listenerCount('error') === 0)
      process[stream].on('error', onPrintError)
    process[stream].write(bytes)
  }

  async start(launch: Launch, isRacing: boolean): Promise<Execution> {
    const { ChildExecution } = await import('./execution.js')
    const execution = new ChildExecution(launch, isRacing, this.standing.inherited ?? [], this)
    void execution.ending.then(({ signal, wasForwarded }) => {
      this.deadlySignal = wasForwarded ? signal : undefined
    })
    return execution
  }

  async runPlainly(command: readonly string[]): Promise<number> {
    if (this.#interruption) return 128 + os.constants.signals[this.#interruption]
    const { Child } = await import('./child.js')
    const { cwd, inherited } = this.standing
    const child = new Child({
      ...(inherited ? withRawBytes(command) : { command, env: this.env }),
      cwd,
      streams: [this.#hasBegunStdin ? 'pipe' : 'inherit', 'inherit', 'inherit'],
      descriptors: inherited ?? [],
      hasOwnGroup: false,
      print: this.print,
    })
    const { stdin } = child.process
    if (stdin) process.stdin.pipe(stdin.on('error', () => {}))
    const { exitCode, signal } = await child.ending
    if (stdin) process.stdin.destroy()
    this.deadlySignal = signal
    return exitCode
  }

  close(): void {
    if (this.#scratchDir) fs.rmSync(this.#scratchDir, { recursive: true, force: true })
  }
}
