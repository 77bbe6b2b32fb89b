import { execFileSync } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { fileURLToPath } from 'node:url'
import { launch } from '../../support/servers.js'

function startWrk(
  script,
  { url, token },
  corpus,
  { connections, seconds, headers = [], kind = 'cas' },
) {
  const { origin, pathname } = new URL(url)
  const sent = token ? [...headers, `Authorization: Bearer ${token}`] : headers
  return launch('wrk', [
    ...['--threads=1', `--connections=${connections}`, `--duration=${seconds}s`, '--timeout=60s'],
    ...sent.map((header) => `--header=${header}`),
    `--script=${fileURLToPath(new URL(script, import.meta.url))}`,
    ...[origin, '--', corpus.dir, pathname.replace(/\/$/, ''), String(corpus.bytes)],
    ...[String(randomInt(2 ** 31)), kind],
  ])
}

/** Uploads each blob once, and resolves to the requests per second. It throws if one is refused. */
export async function uploadAll(server, corpus, connections) {
  execFileSync('sync') // What another server has left unsynced is not this one's to pay for.
  const wrk = startWrk('upload.lua', server, corpus, { connections, seconds: 600 })
  const times = {}
  wrk.child.stdout.on('data', () => {
    for (const [word] of wrk.stdout.matchAll(/started|finished/g)) times[word] ??= performance.now()
  })
  await wrk.exited
  if (!times.finished)
    throw new Error(`uploads to ${server.url} failed:\n${wrk.stdout}${wrk.stderr}`)
  return (1000 * corpus.hashes.length) / (times.finished - times.started)
}

/** Resolves to `perSecond`, `p50Ms` and `p99Ms`. It throws if a request fails or misses. */
export async function downloadAtRandom(server, corpus, options) {
  const wrk = startWrk('download.lua', server, corpus, { seconds: 2, ...options })
  await wrk.exited
  const outcome = JSON.parse(/^\{.*/m.exec(wrk.stdout)?.[0] ?? '{}')
  if (outcome.failed !== 0)
    throw new Error(`reads from ${server.url} failed:\n${wrk.stdout}${wrk.stderr}`)
  return outcome
}
