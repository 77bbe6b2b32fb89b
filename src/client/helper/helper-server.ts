/** The process that stays up for `aria-run`, so that a command need not wait for Node to start. */
import net from 'node:net'
import { KeyedMutex } from '../../concurrency/keyed-mutex.js'
import { stampOf, statOrNothing } from '../keys/file-hashes.js'
import { Address, secret } from './address.js'
import { LauncherCaller } from './launcher-caller.js'
import { LauncherLine } from './launcher-line.js'
import { type Request, readRequest } from './request.js'

export interface HelperSettings {
  dir: string
  launcher: string
  /** The file that this code came from. A new one means that the package has been upgraded. */
  codeFile: string
  idleMs: number
  /** Resolves to the exit code. If it throws, the launcher hands the call to Node, which says why. */
  serve(request: Request, caller: LauncherCaller): Promise<number>
}

/** Well within the launcher's patience. */
const TICK_MS = 500
const GREETING_MS = 5000

export class HelperServer {
  readonly #address: Address
  readonly #codeStamp: string
  readonly #server = net.createServer({ noDelay: true }, (socket) => void this.#accept(socket))
  readonly #calls = new Set<LauncherLine>()
  readonly #turns = new KeyedMutex()
  #lastCallMs = performance.now()
  readonly #name = secret()
  #callCount = 0
  #lastTickMs = performance.now()
  #isRetired = false
  #isAbandoned = false

  constructor(private readonly settings: HelperSettings) {
    this.#address = new Address(settings.dir, settings.launcher)
    this.#codeStamp = stampOf(statOrNothing(settings.codeFile))
  }

  start(): void {
    this.#server.listen({ host: '127.0.0.1', port: 0, backlog: 4096 }, () => {
      this.#address.publish((this.#server.address() as net.AddressInfo).port)
      setInterval(() => this.#tick(), TICK_MS).unref()
    })
    process.on('SIGTERM', () => this.#retire())
  }

  /** We have been silent for so long that a call may have given up, and removed our address. */
  get #isLate(): boolean {
    return performance.now() - this.#lastTickMs > 4 * TICK_MS
  }

  #tick(): void {
    this.#isAbandoned ||= this.#isLate && !this.#address.isPublished
    this.#lastTickMs = performance.now()
    for (const line of this.#calls) {
      if (this.#isAbandoned) line.hangUp()
      else line.reassure()
    }
    const isIdle =
      this.#calls.size === 0 && performance.now() - this.#lastCallMs > this.settings.idleMs
    if (isIdle || !this.#address.isPublished) this.#retire()
  }

  /** Takes no more calls. The process ends once those that it has, and its uploads, are done. */
  #retire(): void {
    if (this.#isRetired) return
    this.#isRetired = true
    this.#address.withdraw()
    this.#server.close()
  }

  async #accept(socket: net.Socket): Promise<void> {
    const { dir, proof } = this.#address
    const line = new LauncherLine(socket, proof, `${dir}/call-${this.#name}-${++this.#callCount}`)
    const timer = setTimeout(() => line.hangUp(), GREETING_MS)
    const [said = '', ...words] = await line.hear().catch(() => [])
    clearTimeout(timer)
    if (!this.#address.isGreeting(said)) return line.hangUp()

    this.#calls.add(line)
    try {
      await this.#serve(readRequest(words, dir), line)
    } catch {
      line.hangUp()
    }
    await line.closed
    this.#calls.delete(line)
    this.#lastCallMs = performance.now()
    line.removeFiles()
  }

  async #serve(request: Request, line: LauncherLine): Promise<void> {
    if (stampOf(statOrNothing(this.settings.codeFile)) !== this.#codeStamp) {
      this.#retire()
      return line.hangUp()
    }
    process.umask(request.umask)
    const caller = new LauncherCaller(
      request,
      line,
      this.#turns,
      () => this.#address.isPublished || !(this.#isLate || this.#isAbandoned),
    )
    caller.finish(await this.settings.serve(request, caller))
  }
}
