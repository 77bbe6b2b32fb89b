import type { EntryDetails } from '../admin/schemas/entries.js'
import { formatSize } from '../config/units.js'
import { Refusal } from '../net/failure.js'
import { describeKey } from '../store/key.js'
import { askServer, SERVER_FLAGS, SERVER_FLAGS_HELP } from './admin-api.js'
import { parseFlags, UsageError } from './flags.js'
import { printable, printableJson } from './printable.js'

const USAGE = `Usage: aria-cache inspect KEY [FLAGS]

Shows who wrote an entry and when. For a result, it also shows its content and which blobs are there.
For a spliced blob, it shows its chunks.
KEY is a hash, or the path of a /kv value.

  --namespace NAME    (default: the default namespace)
  --kind KIND         ac, cas, kv, turbo or nx (default: any)
${SERVER_FLAGS_HELP}

Exits with 0 if there is such an entry, 1 if there is none, and 2 if it cannot tell.
`

const FLAGS = { ...SERVER_FLAGS, namespace: { type: 'string' }, kind: { type: 'string' } } as const

export async function run(args: string[]): Promise<number> {
  const { values, positionals } = parseFlags(args, FLAGS, USAGE, 1)
  const [key] = positionals
  if (!key) throw new UsageError('name a key', USAGE)
  const { namespace = '', kind } = values
  const query = new URLSearchParams({ key, namespace, ...(kind && { kind }) })
  try {
    for await (const answer of askServer<{ entries: EntryDetails[] }>(values, `entries?${query}`)) {
      console.log(values.json ? printableJson(answer) : answer.entries.map(textOf).join('\n\n'))
    }
    return 0
  } catch (error) {
    const { cause } = error as Error
    if (!(cause instanceof Refusal && cause.message.includes(': not in the cache'))) throw error
    console.error(`aria-cache: no such entry in the namespace "${printable(namespace)}"`)
    return 1
  }
}

function textOf(entry: EntryDetails): string {
  const { result, blobs = [], chunks = [], attributes = {} } = entry
  const lines = [
    describeKey({ ...entry, name: entry.key }),
    `  Written:  ${entry.writtenAt} by ${entry.writer}`,
    `  Size:     ${formatSize(entry.sizeBytes)}`,
    ...(entry.isInReaderShare ? ["  Place:    the readers' share"] : []),
    ...Object.entries(attributes).map(([name, value]) => `  ${name}: ${value}`),
    ...(result ? [`  Complete: ${entry.isComplete ? 'yes' : 'no, so it is a miss'}`] : []),
    ...blobs.map(
      ({ path, hash, sizeBytes, isPresent }) =>
        `    ${isPresent ? 'present' : 'MISSING'}  ${hash}  ${formatSize(sizeBytes).padStart(10)}  ${path}`,
    ),
    ...(chunks.length > 0 ? [`  Chunks:   ${chunks.length}`] : []),
    ...chunks.map(({ hash, sizeBytes }) => `    ${hash}  ${formatSize(sizeBytes).padStart(10)}`),
  ].map(printable)
  if (result) lines.push(`  Result:   ${printableJson(result).replaceAll('\n', '\n  ')}`)
  return lines.join('\n')
}
