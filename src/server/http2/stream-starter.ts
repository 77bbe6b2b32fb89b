import { MAX_STREAMS } from './settings.js'
import type { Stream } from './stream.js'

/** The work for a cancelled stream may go on for a while. Beyond this much, new streams wait. */
const MAX_RUNNING = 2 * MAX_STREAMS

/** Starts the work for a connection's streams, and frees their buffers when it is over. */
export class StreamStarter {
  #unstarted: Stream[] = []
  #running = 0

  constructor(private readonly serve: (stream: Stream) => Promise<void>) {}

  add(stream: Stream): void {
    this.#unstarted.push(stream)
  }

  /** Call it after a whole chunk, by when most requests are complete and some are cancelled. */
  start(): void {
    const streams = this.#unstarted
    this.#unstarted = []
    for (const stream of streams) {
      if (stream.isClosed) {
        stream.dispose()
      } else if (this.#running >= MAX_RUNNING) {
        this.#unstarted.push(stream)
      } else {
        this.#running++
        void this.serve(stream).then(() => {
          this.#running--
          stream.dispose()
          if (this.#unstarted.length > 0) this.start()
        })
      }
    }
  }
}
