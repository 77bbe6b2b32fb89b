/** Whoever wants a command run: this process itself, or an `aria-run` that calls the helper. */
export interface Caller {
  readonly pid: number
  readonly env: Variables
  readonly umask: number
  /** Its stderr is a terminal. */
  readonly isOnTerminal: boolean
  /** Its stdout and stderr are one file, in which their order shows. */
  readonly hasMergedStreams: boolean
  /** The ways by which data that no key covers could reach a command. */
  feeds(): Promise<Feeds>
  /** A path that is the call's own, and is deleted with it. */
  scratchFile(name: string): string
  /** Call it before writing the caller's files. It throws if the caller has gone on without us. */
  prepareToWrite(): void
  /** Does the work once no other call is producing the key. */
  inTurn<Result>(key: string, work: () => Promise<Result>): Promise<Result>
  /** Until the result is called, Ctrl-C and its like call `listener`. */
  onInterrupt(listener: () => void): () => void
  /** Does work that the command's exit need not wait for, and that may fail. */
  afterwards(work: () => void): void
  print(stream: keyof Printed, bytes: Buffer): void
  /** In a race it stays silent until `show`, if the caller can end it. */
  start(launch: Launch, isRacing: boolean): Promise<Execution>
  /** Runs the command as if we were not there. */
  runPlainly(command: readonly string[]): Promise<number>
}

export interface Feeds {
  /** Standard input is not known to be empty. */
  mayHaveInput: boolean
  /** Those above 2 that a command would inherit. */
  descriptors: number[]
}

export type Variables = Readonly<Record<string, string | undefined>>

export interface Printed {
  stdout: Buffer
  stderr: Buffer
}

/** A command to run without input, keeping what it prints. */
export interface Launch {
  command: readonly string[]
  cwd: string
  env: Record<string, string>
  /** What it prints is shown as it comes. Otherwise it is held back until `show`. */
  isLive: boolean
  /** Its stderr goes into its stdout. */
  mergesStreams?: boolean
}

export interface Finished {
  exitCode: number
  startMs: number
  endMs: number
  /** Undefined if it was over MAX_PRINTED_BYTES. */
  printed: Printed | undefined
}

export interface Execution {
  readonly finished: Promise<Finished>
  readonly isShown: boolean
  show(): void
  kill?(): Promise<void>
}

export const MAX_PRINTED_BYTES = 64 * 1024 * 1024

export function printAll(caller: Caller, printed: Printed | undefined): void {
  for (const stream of ['stdout', 'stderr'] as const)
    if (printed?.[stream].length) caller.print(stream, printed[stream])
}

export function hasPrinted({ printed }: Pick<Finished, 'printed'>): boolean {
  return !printed || printed.stdout.length + printed.stderr.length > 0
}
