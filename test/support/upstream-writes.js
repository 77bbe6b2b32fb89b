import { startServer } from './servers.js'
import { startPair } from './upstream.js'

export const writing = (t, { upstream, ...more } = {}) =>
  startPair(t, { upstream: { write: true, ...upstream }, ...more })

/** The same, and it asks the upstream before each hit. */
export const writingAndAsking = (t, { upstream, ...more } = {}) =>
  writing(t, { upstream: { max_age: '0s', ...upstream }, ...more })

export const dropped = (server, reason) =>
  server.metric('upstream_dropped_total', reason && { reason })
export const restart = async (t, server, upstream) => {
  await server.close()
  return startServer(t, { upstream, storage: { dir: server.dir } })
}
