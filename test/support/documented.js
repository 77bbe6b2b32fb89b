// The set-ups that users are given, so that the tests run those and no copy of them.
import fs from 'node:fs'
import { transformSync } from 'esbuild'
import { ROOT } from './servers.js'

/** The first code block under a heading of docs/clients.md, pointed at a server. */
export function documented(heading, { url, grpcUrl }) {
  const [, section] = fs.readFileSync(`${ROOT}docs/clients.md`, 'utf8').split(`\n## ${heading}\n`)
  return /^```\w*\n(.*?)^```/ms
    .exec(section)[1]
    .replaceAll('grpcs://cache.example.com:9092', grpcUrl)
    .replace(/https?:\/\/cache\.example\.com/g, url)
}

const { code } = transformSync(
  fs.readFileSync(`${ROOT}src/dashboard/page/set-up/snippets.ts`, 'utf8'),
  {
    loader: 'ts',
  },
)
const { setUpsFor } = await import(`data:text/javascript,${encodeURIComponent(code)}`)

/** What the dashboard of a server with tokens offers for a client. */
export const offered = (client, { url, grpcUrl }) =>
  setUpsFor({ url, grpcUrl, namespace: '', needsToken: true, isReadOnly: false }).get(client).text
