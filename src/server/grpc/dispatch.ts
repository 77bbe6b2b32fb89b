import type { Socket } from 'node:net'
import { authorize, hasScope, type Identity } from '../../auth/identity.js'
import type { Work } from '../../concurrency/sharing/work.js'
import { certificateOf } from '../../routing/caller-of.js'
import type { GrpcProtocol } from '../../routing/grpc/protocol.js'
import { OK, statusOf } from '../../routing/grpc/status.js'
import { trafficCounter } from '../events.js'
import type { Headers } from '../http2/hpack.js'
import type { Stream } from '../http2/stream.js'
import type { InFlight } from '../in-flight.js'
import type { ServerServices } from '../server-services.js'
import { callHeadersOf, Exchange, sendStatus } from './exchange.js'
import { ServedCall, type ServedMethod } from './served-call.js'

/** The connection that a call came on. */
export interface Line {
  socket: Socket
  work: Work
}

type Serve = (exchange: Exchange, line: Line) => Promise<void>

/** Returns the function that serves a stream with the method that it names. `owner` needs no token. */
export function dispatcher(
  protocols: readonly GrpcProtocol[],
  services: ServerServices,
  inFlight: InFlight,
  owner?: Identity,
): (stream: Stream, line: Line) => Promise<void> {
  const methods = protocols.flatMap((protocol) =>
    protocol.methods(services).map((one) => ({ ...one, protocol: protocol.label ?? 'grpc' })),
  )
  const byPath = new Map(methods.map((one) => [one.path, serverOf(one, services, inFlight, owner)]))
  return async (stream, line) => {
    const headers = callHeadersOf(stream)
    if (!headers) return
    const serve = byPath.get(headers.get(':path') ?? '')
    if (serve)
      await serve(new Exchange(stream, headers, services.config.server.stall_timeout), line)
    else sendStatus(stream, { name: 'UNIMPLEMENTED', message: 'there is no such method' })
  }
}

/** Serves a method, with access checked, errors translated and the call measured. */
function serverOf(
  method: ServedMethod,
  services: ServerServices,
  inFlight: InFlight,
  owner?: Identity,
): Serve {
  const { config, authenticator, connections, metrics, log, reportFailure } = services
  const countTraffic = trafficCounter(services, method.protocol, method.kind)
  const recordRequest = metrics.requestRecorder(method.protocol, method.name)
  // Clients put a socket's path, or anything, into the authority of a Unix socket.
  const hasHostName = config.grpc.listen !== undefined && 'host' in config.grpc.listen
  const isPublic = method.access === 'public'

  function identify(headers: Headers, socket: Socket): Identity | Promise<Identity> | undefined {
    if (owner) return owner
    authenticator.checkOrigin({
      header: (name) => headers.get(name),
      headerNames: () => headers.keys(),
      httpVersion: '2.0',
      hasHostName,
      isPublic,
    })
    if (isPublic) return undefined
    return authenticator.identify(headers.get('authorization'), () => certificateOf(socket))
  }

  return async (exchange, { socket, work }) => {
    const startMs = performance.now()
    const call = new ServedCall(exchange, method, config)
    let status = OK
    inFlight.requests++
    try {
      // A call without a valid credential is refused before its messages are read into memory.
      const identity = identify(exchange.headers, socket)
      call.identity = identity instanceof Promise ? await identity : identity
      exchange.work.identify(call.identity?.name ?? '')
      if (call.identity) authenticator.people.watch(call.identity, exchange.work)
      const staying = call.identity && connections.confirm(work, call.identity.name)
      if (staying) await staying
      if (call.identity && !hasScope(call.identity, 'write-blobs')) authorize(call.identity, 'read')
      const request = method.takesStream ? undefined : await call.receive()
      const response = await method.handle(request, call)
      const sending = response && call.send(response)
      if (sending) await sending
    } catch (error) {
      const cause = exchange.interruption ?? error
      reportFailure(cause)
      status = statusOf(cause)
    }
    exchange.finish(status)
    inFlight.requests--
    const ms = performance.now() - startMs
    recordRequest(status.name, ms)
    countTraffic(call.caller, call)
    log.debug({ method: method.name, code: status.name, ms }, 'request')
  }
}
