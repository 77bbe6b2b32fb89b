import { spawnSync } from 'node:child_process'
import fs from 'node:fs'
import net from 'node:net'
import type { Readable } from 'node:stream'
import { finished } from 'node:stream/promises'
import {
  type Caller,
  type Execution,
  type Finished,
  type Launch,
  MAX_PRINTED_BYTES,
  type Printed,
} from '../caller.js'
import { Child, type Ending } from './child.js'

const STREAMS = ['stdout', 'stderr'] as const

/** Real pipes: Node's are sockets, which a script cannot open as `/dev/stderr`. */
function pipesAt(files: readonly string[]): { reader: Readable; writer: number }[] {
  const isMade =
    spawnSync('mkfifo', files, { env: { PATH: '/usr/bin:/bin' }, stdio: 'ignore' }).status === 0
  return (isMade ? files : []).map((file) => {
    const fd = fs.openSync(file, fs.constants.O_RDONLY | fs.constants.O_NONBLOCK)
    const writer = fs.openSync(file, 'w')
    fs.rmSync(file)
    return { reader: new net.Socket({ fd, writable: false }), writer }
  })
}

/** A child of this process that runs without input, with what it prints being kept. */
export class ChildExecution implements Execution {
  readonly finished: Promise<Finished>
  readonly ending: Promise<Ending>
  readonly #child: Child
  readonly #kept: [keyof Printed, Buffer][] = []
  #keptBytes = 0
  isShown: boolean

  /** In a race it has a process group that `kill` can end. */
  constructor(
    launch: Launch,
    isRacing: boolean,
    descriptors: readonly number[],
    private readonly caller: Pick<Caller, 'print' | 'scratchFile'>,
  ) {
    this.isShown = launch.isLive
    const streams = launch.mergesStreams ? STREAMS.slice(0, 1) : STREAMS
    const pipes = pipesAt(streams.map((name) => caller.scratchFile(name)))
    const [stdout = 'pipe' as const, stderr = stdout] = pipes.map(({ writer }) => writer)
    const startMs = Date.now()
    try {
      this.#child = new Child({
        ...launch,
        streams: ['ignore', stdout, stderr],
        descriptors,
        hasOwnGroup: isRacing,
        print: caller.print,
      })
    } finally {
      for (const { writer } of pipes) fs.closeSync(writer)
    }
    const reading = STREAMS.map((stream, at) => {
      const reader = pipes[at]?.reader ?? this.#child.process[stream]
      reader?.on('data', (bytes: Buffer) => this.#take(stream, bytes))
      return pipes[at] && reader && finished(reader)
    })
    this.ending = this.#child.ending
    this.finished = Promise.all([this.ending, ...reading]).then(([{ exitCode }]) => ({
      exitCode,
      startMs,
      endMs: Date.now(),
      printed: this.#printed(),
    }))
  }

  show(): void {
    if (!this.isShown) for (const [stream, bytes] of this.#kept) this.caller.print(stream, bytes)
    this.isShown = true
  }

  /** Asks first, so that it can remove its temporary files. */
  async kill(): Promise<void> {
    this.#child.signal('SIGTERM')
    const timer = setTimeout(() => this.#child.signal('SIGKILL'), 500)
    await this.finished
    clearTimeout(timer)
    this.#child.signal('SIGKILL')
  }

  #take(stream: keyof Printed, bytes: Buffer): void {
    this.#keptBytes += bytes.length
    if (this.#keptBytes > MAX_PRINTED_BYTES) this.show()
    else this.#kept.push([stream, bytes])
    if (this.isShown) this.caller.print(stream, bytes)
  }

  #printed(): Printed | undefined {
    const all = (wanted: keyof Printed) =>
      Buffer.concat(this.#kept.flatMap(([stream, bytes]) => (stream === wanted ? [bytes] : [])))
    return this.#keptBytes > MAX_PRINTED_BYTES
      ? undefined
      : { stdout: all('stdout'), stderr: all('stderr') }
  }
}
