import v8 from 'node:v8'
import { type MessagePort, parentPort, Worker, type WorkerOptions } from 'node:worker_threads'
import { CacheError, systemCode } from '../../errors.js'
import { Channel, type Service, type Transport } from './channel.js'

export interface ThreadOptions extends Pick<WorkerOptions, 'resourceLimits' | 'workerData'> {
  /** Completes "the thread for …". */
  job: string
  /** What calls fail with if it passes its `resourceLimits`. After any other end it is `unavailable`. */
  outOfMemory?(): Error
}

/** A thread whose program calls `serveInThread`. It is not restarted. */
export class Thread<Calls extends Service<Calls>> {
  readonly calls: Calls
  readonly worker: Worker
  readonly #transport: Transport

  constructor(program: URL, { job, outOfMemory, ...options }: ThreadOptions) {
    // The host program's flags, such as --input-type, need not suit a thread.
    const worker = new Worker(program, { name: `aria-cache ${job}`, execArgv: [], ...options })
    const ended = new Promise<Error>((resolve) => {
      let failure: Error = new CacheError('unavailable', `the thread for ${job} has ended`)
      worker.on('error', (error) => {
        if (outOfMemory && systemCode(error) === 'ERR_WORKER_OUT_OF_MEMORY') failure = outOfMemory()
        else failure.cause = error
      })
      worker.once('exit', () => resolve(failure))
    })
    this.worker = worker
    this.#transport = portTransport(worker, ended, () => void worker.terminate())
    this.calls = new Channel<{ thread: Calls }, object>(this.#transport).remote('thread')
  }

  get isOpen(): boolean {
    return this.#transport.isOpen
  }

  async close(): Promise<void> {
    this.#transport.close()
    await this.#transport.ended
  }
}

export function serveInThread<Calls extends Service<Calls>>(thread: Calls): void {
  const port = parentPort as MessagePort
  const transport = portTransport(port, new Promise(() => {}), () => port.close())
  new Channel<object, { thread: Calls }>(transport).serve({ thread })
}

/** It serializes by itself: a port would copy all the memory behind a Buffer, and deliver no Buffer. */
function portTransport(
  port: MessagePort | Worker,
  ended: Promise<Error>,
  end: () => void,
): Transport {
  const transport = {
    isOpen: true,
    ended,
    send(message: unknown) {
      const bytes = v8.serialize(message)
      port.postMessage(bytes, [bytes.buffer as ArrayBuffer])
    },
    onMessage(_message: unknown) {},
    close() {
      transport.isOpen = false
      end()
    },
  }
  port.on('message', (bytes: Uint8Array) => transport.onMessage(v8.deserialize(bytes)))
  void ended.then(transport.close)
  return transport
}
