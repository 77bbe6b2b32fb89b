import { CacheError, type ErrorCode, messageOf } from '../../errors.js'

/** Carries values to another thread or process, in order. */
export interface Transport {
  readonly isOpen: boolean
  /** Resolves after the last message, to the error that calls fail with from then on. */
  readonly ended: Promise<Error>
  /** The message is copied at once, so its buffers stay the caller's. */
  send(message: unknown): void
  onMessage(message: unknown): void
  close(): void
}

/** Only async methods can be called from afar. */
export type Service<Calls> = { [Name in keyof Calls]: (...args: never[]) => Promise<unknown> }

/** By name. A service that may be lacking has `undefined` in its type. */
type Services<Map> = { [Name in keyof Map]: Service<NonNullable<Map[Name]>> | undefined }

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
 * Lets two threads or processes call each other's services. Calls begin in the order in which they
 * were made. A function among the arguments stays where it is, and can be called until the call ends.
 */
export class Channel<Theirs extends Services<Theirs>, Ours extends Services<Ours>> {
  /** Open calls then fail, and so do later ones. */
  readonly ended: Promise<unknown>
  #services: Record<string, unknown> = {}
  /** By id. Not a Map, for the reason that `WriterLink` gives. */
  readonly #open: (OpenCall | undefined)[] = []
  readonly #freeIds: number[] = []

  constructor(private readonly transport: Transport) {
    transport.onMessage = (message) => this.#receive(message as Message)
    this.ended = transport.ended
    void transport.ended.then((error) => {
      for (const call of this.#open) call?.reject(error)
    })
  }

  get isOpen(): boolean {
    return this.transport.isOpen
  }

  /** All at once, so that none can be forgotten. */
  serve(services: Ours): void {
    this.#services = services
  }

  /** What the other side serves under that name. */
  remote<Name extends keyof Theirs & string>(name: Name): NonNullable<Theirs[Name]> {
    const methods: Members = {}
    return new Proxy(methods, {
      get: (_, method: string) => {
        if (method === 'then') return undefined // It would pass for a promise.
        methods[method] ??= (...args) => this.#call([name, method], args)
        return methods[method]
      },
    }) as NonNullable<Theirs[Name]>
  }

  close(): void {
    this.transport.close()
  }

  #call(address: Address, args: unknown[]): Promise<unknown> {
    if (!this.isOpen) return this.transport.ended.then((error) => Promise.reject(error))
    const id = this.#freeIds.pop() ?? this.#open.length
    const functionsAt: number[] = []
    const sent = args.map((arg, at) =>
      typeof arg === 'function' ? void functionsAt.push(at) : arg,
    )
    return new Promise((resolve, reject) => {
      this.#open[id] = { args, thrown: undefined, resolve, reject }
      this.transport.send([Kind.call, id, ...address, sent, functionsAt] satisfies Message)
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
    const members = (lender?.args ?? this.#services[owner]) as Members | undefined
    try {
      if (!members?.[member]) throw new Error(`nobody serves ${owner}.${member}`)
      this.transport.send([Kind.result, id, await members[member](...args)] satisfies Message)
    } catch (error) {
      if (lender) lender.thrown ??= error
      this.transport.send([Kind.failure, id, ...failureOf(error)] satisfies Message)
    } finally {
      isOver = true
    }
  }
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
