import fs from 'node:fs'
import type { KeyedMutex } from '../../concurrency/keyed-mutex.js'
import { orUndefined } from '../../errors.js'
import { statIfThere } from '../../system/if-there.js'
import {
  type Caller,
  type Execution,
  type Feeds,
  type Finished,
  type Launch,
  MAX_PRINTED_BYTES,
  type Printed,
  printAll,
  type Variables,
} from '../caller.js'
import { launchExec, plainExec, quoted } from './bash-code.js'
import type { LauncherLine } from './launcher-line.js'
import type { Request } from './request.js'

/** A command that cannot write its output fails. */
const REDIRECTIONS = { stdout: ' || exit 1', stderr: ' >&2' }
/** The call before us may have been stopped with Ctrl-Z. */
const MAX_LOCK_WAIT_MS = 60_000
const NOTHING = Buffer.alloc(0)

/**
 * An `aria-run` as the caller. It runs the command itself, so that the command has its terminal,
 * descriptors, limits and signals. What it is to print or run last is gathered until `finish`.
 */
export class LauncherCaller implements Caller {
  readonly pid: number
  readonly env: Variables
  readonly umask: number
  readonly isOnTerminal: boolean
  readonly hasMergedStreams: boolean
  readonly #steps: string[] = []
  #plainExec: string | undefined

  /** `isStillWanted` is false if a call may have given up on the helper. */
  constructor(
    request: Request,
    private readonly line: LauncherLine,
    private readonly turns: KeyedMutex,
    private readonly isStillWanted: () => boolean,
  ) {
    this.pid = request.pid
    this.env = request.env
    this.umask = request.umask
    this.isOnTerminal = request.isOnTerminal
    this.hasMergedStreams = request.hasMergedStreams
  }

  async feeds(): Promise<Feeds> {
    this.line.instruct('_aria_tell_feeds')
    const [stdin, ...descriptors] = await this.line.hear()
    return { mayHaveInput: stdin !== 'empty', descriptors: descriptors.map(Number) }
  }

  scratchFile(name: string): string {
    return this.line.file(name)
  }

  prepareToWrite(): void {
    if (!this.line.isOpen || !this.isStillWanted())
      throw new Error('aria-run has gone on without its helper')
    process.umask(this.umask)
  }

  onInterrupt(listener: () => void): () => void {
    let isListening = true
    void this.line.closed.then(() => isListening && listener())
    return () => {
      isListening = false
    }
  }

  afterwards(work: () => void): void {
    setImmediate(() => orUndefined(work))
  }

  inTurn<Result>(key: string, work: () => Promise<Result>): Promise<Result> {
    let working: Promise<Result> | undefined
    return new Promise((resolve, reject) => {
      const goAhead = (): Promise<void> => {
        clearTimeout(timer)
        working ??= work()
        return working.then(resolve, reject)
      }
      const timer = setTimeout(goAhead, MAX_LOCK_WAIT_MS)
      void this.turns.run(key, goAhead)
    })
  }

  print(stream: keyof Printed, bytes: Buffer): void {
    const text = bytes.length < 16_384 ? bytes.toString() : '\0'
    if (/[\0\ufffd]/.test(text)) {
      const file = this.line.file(`printed-${this.#steps.length}`)
      fs.writeFileSync(file, bytes)
      this.#show(stream, file)
    } else {
      this.#steps.push(`printf %s ${quoted(text)}${REDIRECTIONS[stream]}`)
    }
  }

  async start(launch: Launch): Promise<Execution> {
    const files = { stdout: this.line.file('stdout'), stderr: this.line.file('stderr') }
    if (launch.isLive) for (const name of ['stdout-pipe', 'stderr-pipe']) this.line.file(name)
    const mode = !launch.isLive ? 'held' : launch.mergesStreams ? 'merged' : 'live'
    const startMs = Date.now()
    this.line.instruct(`_aria_command() {\n${launchExec(launch, this.env)}\n}\n_aria_run ${mode}`)
    let printed: Printed | undefined
    const finished = this.line.hear().then(([exitCode, isWhole]): Finished => {
      const [stdout, stderr] = [files.stdout, files.stderr].map((file) => {
        const size = statIfThere(file)?.size ?? 0
        return size > MAX_PRINTED_BYTES / 2 ? undefined : size > 0 ? fs.readFileSync(file) : NOTHING
      })
      if (stdout && stderr && isWhole === 'whole') printed = { stdout, stderr }
      return { exitCode: Number(exitCode), startMs, endMs: Date.now(), printed }
    })
    // A launcher that has gone needs no answer, and the caller may not be listening yet.
    finished.catch(() => {})
    const show = (): void => {
      if (launch.isLive) return
      if (printed) printAll(this, printed)
      else for (const stream of ['stdout', 'stderr'] as const) this.#show(stream, files[stream])
    }
    return { finished, isShown: launch.isLive, show }
  }

  /** The launcher does so last of all, and its exit code is then the command's. */
  async runPlainly(command: readonly string[]): Promise<number> {
    this.#plainExec = plainExec(command[0] ?? '', command.length, this.env)
    return 0
  }

  finish(exitCode: number): void {
    const isBareSuccess = exitCode === 0 && this.#steps.length === 0 && !this.#plainExec
    this.line.instruct(
      isBareSuccess ? '' : [...this.#steps, this.#plainExec ?? `exit ${exitCode}`].join('\n'),
    )
  }

  #show(stream: keyof Printed, file: string): void {
    this.#steps.push(`command -p cat ${quoted(file)}${REDIRECTIONS[stream]}`)
  }
}
