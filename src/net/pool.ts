import type { ClientRequestArgs } from 'node:http'
import type { Duplex } from 'node:stream'

// An import would load Node's `fetch` too, on versions where node:http has a WebSocket.
const { Agent } = process.getBuiltinModule('node:http')

export interface Way extends ClientRequestArgs {
  /** Requests with the same one share connections. */
  route: string
  open?(): Promise<Duplex>
}

/** Node's pool of connections, which has each request open its own kind. */
export class Pool extends Agent {
  override getName({ route }: Way): string {
    return route
  }

  override createConnection(
    way: Way,
    done: (error: Error | null, socket: Duplex) => void,
  ): undefined {
    const { open } = way
    // Node keeps `way` as long as the connection, and `open` holds on to its request's body.
    way.open = undefined
    open?.().then(
      (socket) => done(null, socket),
      (error) => (done as (error: Error) => void)(error),
    )
  }
}
