import { ADMIN } from './api.js'
import { assetClient, sriOf, startOrigin } from './assets.js'
import { startServer, TOKENS } from './servers.js'

export const sum = (bytes, algorithm) => ({ 'checksum.sri': sriOf(bytes, algorithm) })

/** Three origins, a server that may download from parts of them, and a writer and a reader. */
export async function startFetching(t) {
  const [origin, mirror, outside] = [
    await startOrigin(t),
    await startOrigin(t),
    await startOrigin(t),
  ]
  const server = await startServer(t, {
    grpc: { listen: '127.0.0.1:0' },
    auth: { tokens: [...TOKENS, ADMIN] },
    assets: { allow: [`${origin.url}/*`, `${mirror.url}/public/*`, `http://*:${outside.port}/*`] },
    storage: { max_blob_size: '8MiB' },
  })
  const [ci, dev] = ['write-secret', 'read-secret'].map((token) => assetClient(t, server, token))

  let served = 0
  /** A new URL that gives each answer in turn, and then keeps giving the last. */
  function serve(answers, suffix = '', at = origin) {
    const path = `/public/${served++}${suffix}`
    const left = [answers].flat()
    at.files[path] = (response, request) => {
      const answer = left.length > 1 ? left.shift() : left[0]
      if (typeof answer === 'function') answer(response, request)
      else if (typeof answer === 'number') response.writeHead(answer).end()
      else response.end(answer)
    }
    return at.url + path
  }
  const asksFor = (uri) =>
    [origin, mirror].flatMap(({ url, requests }) => requests.filter((one) => url + one.url === uri))
  return { origin, mirror, outside, server, ci, dev, serve, asksFor }
}
