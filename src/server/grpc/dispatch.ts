import type { Readable, Writable } from 'node:stream'
import { type Metadata, type Server, type sendUnaryData, status } from '@grpc/grpc-js'
import type { Caller } from '../../cache/caller.js'
import type { InFlight } from '../in-flight.js'
import type { Services } from '../services.js'
import { trafficCounter } from '../traffic-count.js'
import type { CallAccess } from './access.js'
import type { Call, Method } from './call.js'
import { methodDefinition } from './definitions.js'
import { statusOf } from './status.js'
import { checkedRequest, receiveMessages, sendMessage } from './streams.js'

/** What the library hands to a handler. Which stream it really is depends on the method. */
type LibraryCall = Readable & Writable & { request: object; metadata: Metadata }

/** Serves a method, with access checked, errors translated and the call measured. */
export function addMethod(
  server: Server,
  method: Method,
  services: Services,
  access: CallAccess,
  inFlight: InFlight,
): void {
  const { config, metrics, log, reportFailure } = services
  const definition = methodDefinition(method.name)
  const { requestStream, responseStream } = definition
  const countTraffic = trafficCounter(services, 'grpc', method.kind)
  const recordRequest = metrics.requestRecorder('grpc', method.name)
  const stallMs = config.server.stall_timeout

  async function serve(stream: LibraryCall, respond?: sendUnaryData<object>): Promise<void> {
    const startMs = performance.now()
    const ending = new AbortController()
    const { signal } = ending
    stream.once('cancelled', () => ending.abort())
    let code = status.OK
    let caller: Caller | undefined
    const tally = { receivedBytes: 0, sentBytes: 0 }
    inFlight.requests++
    try {
      const { admit, may } = access.checksFor(stream.metadata, method)
      const call: Call = {
        admit(request) {
          const admitted = admit(request)
          caller = admitted.caller
          return admitted
        },
        may,
        tally,
        signal,
        send: (response) => sendMessage(stream, response, signal, stallMs),
      }
      const request = requestStream
        ? receiveMessages(stream, signal, stallMs)
        : checkedRequest(stream.request)
      const response = await method.handle(request as never, call)
      if (responseStream) stream.end()
      else respond?.(null, response)
    } catch (error) {
      if (!signal.aborted) reportFailure(error)
      const failure = statusOf(error)
      code = signal.aborted ? status.CANCELLED : failure.code
      if (responseStream) stream.emit('error', { code, details: failure.message })
      else respond?.({ code, details: failure.message })
    }
    inFlight.requests--
    const ms = performance.now() - startMs
    recordRequest(status[code], ms)
    countTraffic(caller, tally)
    log.debug({ method: method.name, code: status[code], ms }, 'request')
  }

  const type = requestStream ? 'clientStream' : responseStream ? 'serverStream' : 'unary'
  server.register(
    definition.path,
    serve as never,
    definition.responseSerialize,
    definition.requestDeserialize,
    type,
  )
}
