import type { Duplex } from 'node:stream'
import { CacheError, type ErrorCode, messageOf } from '../../errors.js'
import { MessagePipe } from './pipe.js'

/** A service and its method, or an open call and the place of a function among its arguments. */
type Address = [owner: string | number, member: string | number]
type Failure = [code: ErrorCode | undefined, message: string, cause: string | undefined]
type Message =
  | [Kind.call, id: number, ...Address, args: unknown[], functionsAt: number[]]
  | [Kind.result, id: number, value: unknown]
  | [Kind.failure, id: number, ...Failure]

enum Kind {
  call,
  result,
  failure,
}

interface OpenCall {
  args: unknown[]
  /** What one of the functions among them has thrown. */
  thrown: unknown
  resolve(value: unknown): void
  reject(error: unknown): void
}

type Members = Record<string | number, (...args: unknown[]) => unknown>

/**
 * Lets two processes call each other's async methods. Calls begin in the order in which they were
 * made. A function among the arguments stays where it is, and can be called until the call ends.
 */
export class Channel {
  /** Open calls then fail as `unavailable`, and so do later ones. */
  readonly ended: Promise<void>
  readonly #pipe: MessagePipe<Message>
  readonly #services = new Map<string, object>()
  /** By id. Not a Map, for the reason that `WriterLink` gives. */
  readonly #open: (OpenCall | undefined)[] = []
  readonly #freeIds: number[] = []

  constructor(private readonly stream: Duplex) {
    this.#pipe = new MessagePipe(stream, (message) => this.#receive(message))
    stream.on('error', () => this.close()).on('end', () => this.close())
    this.ended = new Promise((resolve) => {
      stream.on('close', () => {
        resolve()
        for (const call of this.#open) call?.reject(workerEnded())
      })
    })
  }

  get isOpen(): boolean {
    return !this.stream.destroyed
  }

  serve(name: string, service: object): void {
    this.#services.set(name, service)
  }

  /** What the other side serves under that name. */
  remote<Service extends object>(name: string): Service {
    const methods: Members = {}
    return new Proxy(methods, {
      get: (_, method: string) => {
        if (method === 'then') return undefined // It would pass for a promise.
        methods[method] ??= (...args) => this.#call([name, method], args)
        return methods[method]
      },
    }) as Service
  }

  close(): void {
    this.stream.destroy()
  }

  #call(address: Address, args: unknown[]): Promise<unknown> {
    if (!this.isOpen) return Promise.reject(workerEnded())
    const id = this.#freeIds.pop() ?? this.#open.length
    const functionsAt: number[] = []
    const sent = args.map((arg, at) =>
      typeof arg === 'function' ? void functionsAt.push(at) : arg,
    )
    return new Promise((resolve, reject) => {
      this.#open[id] = { args, thrown: undefined, resolve, reject }
      this.#pipe.send([Kind.call, id, ...address, sent, functionsAt])
    })
  }

  #receive(message: Message): void {
    if (message[0] === Kind.call) {
      const [, id, owner, member, args, functionsAt] = message
      void this.#answer(id, [owner, member], args, functionsAt)
      return
    }
    const [, id] = message
    const call = this.#open[id]
    this.#open[id] = undefined
    this.#freeIds.push(id)
    if (message[0] === Kind.result) call?.resolve(message[2])
    else call?.reject(call.thrown ?? errorOf([message[2], message[3], message[4]]))
  }

  async #answer(id: number, [owner, member]: Address, args: unknown[], functionsAt: number[]) {
    let isOver = false
    for (const at of functionsAt) {
      args[at] = (...own: unknown[]) =>
        isOver ? Promise.reject(new Error('its call has ended')) : this.#call([id, at], own)
    }
    const lender = typeof owner === 'number' ? this.#open[owner] : undefined
    const members = (lender?.args ?? this.#services.get(String(owner))) as Members | undefined
    try {
      if (!members?.[member]) throw new Error(`no worker serves ${owner}.${member}`)
      this.#pipe.send([Kind.result, id, await members[member](...args)])
    } catch (error) {
      if (lender) lender.thrown ??= error
      this.#pipe.send([Kind.failure, id, ...failureOf(error)])
    } finally {
      isOver = true
    }
  }
}

function workerEnded(): CacheError {
  return new CacheError('unavailable', 'a worker has ended')
}

function failureOf(error: unknown): Failure {
  if (error instanceof CacheError) {
    return [error.code, error.message, error.cause ? messageOf(error.cause) : undefined]
  }
  return [undefined, messageOf(error), error instanceof Error ? error.stack : undefined]
}

function errorOf([code, message, cause]: Failure): Error {
  return code ? new CacheError(code, message, { cause }) : new Error(message, { cause })
}
