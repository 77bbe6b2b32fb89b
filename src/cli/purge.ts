import type { PurgeProgress } from '../admin/schemas/purge.js'
import { formatSize } from '../config/units.js'
import { SetupError } from '../errors.js'
import { describeKey } from '../store/key.js'
import { askServer, SERVER_FLAGS, SERVER_FLAGS_HELP } from './admin-api.js'
import { parseFlags, UsageError } from './flags.js'
import { parsePastTime } from './past-time.js'
import { printable, printableJson } from './printable.js'
import { ProgressBar } from './progress-bar.js'

const USAGE = `Usage: aria-cache purge CONDITION... [FLAGS]

Deletes the entries that meet every condition, on all replicas.

  --writer NAME       The credential that wrote them. A * stands for any text
  --namespace NAME    Likewise. "" is the default namespace, and "*" is everything
  --key KEY           A hash, or the path of a /kv value
  --kind KIND         ac, cas, kv, turbo or nx
  --since WHEN        Written from then on: 2030-01-31, 2030-01-31T12:00Z, 36h, yesterday or tuesday
  --until WHEN        Written before then. A time without a zone is local

  --dry-run           Only show what would go
  --local             Tell no upstream and no server in front. Their copies can return
${SERVER_FLAGS_HELP}

Exits with 0 once it is done, and 2 if it did not get to the end. It is safe to run again.
`

const NO_MATCH =
  "Nothing matched. A key must be exact, and only this token's namespaces were searched."

const TEXT = { type: 'string' } as const
const CONDITIONS = {
  writer: TEXT,
  namespace: TEXT,
  key: TEXT,
  kind: TEXT,
  since: TEXT,
  until: TEXT,
}
const FLAGS = {
  ...SERVER_FLAGS,
  ...CONDITIONS,
  'dry-run': { type: 'boolean', default: false },
  local: { type: 'boolean' },
} as const

export async function run(args: string[]): Promise<number> {
  const { values } = parseFlags(args, FLAGS, USAGE)
  if (!Object.keys(CONDITIONS).some((name) => name in values)) {
    throw new UsageError('name what to purge', USAGE)
  }
  // The last of two would win, and the purge would be another than the one that was meant.
  const repeated = Object.keys(CONDITIONS).find(
    (name) => args.filter((arg) => arg.split('=')[0] === `--${name}`).length > 1,
  )
  if (repeated) throw new UsageError(`--${repeated} can be given only once`, USAGE)

  const { writer, namespace, key, kind, 'dry-run': dryRun } = values
  const [since, until] = [timeIn(values.since, '--since'), timeIn(values.until, '--until')]
  const conditions = { writer, namespace, key, kind, since, until }
  const bar = new ProgressBar()
  let last: PurgeProgress | undefined
  try {
    const body = { ...conditions, dryRun, local: values.local }
    for await (last of askServer<PurgeProgress>(values, 'purge', { body })) {
      bar.show(`scanned ${last.scanned}, matched ${last.matched}, deleted ${last.deleted}`)
    }
  } finally {
    bar.clear()
  }
  if (last) console.log(values.json ? printableJson(last) : textOf(conditions, last, dryRun))
  if (last?.state === 'done') return 0
  throw new SetupError(`the purge did not finish: ${printable(last?.error ?? 'no answer')}.`)
}

function timeIn(text: string | undefined, flag: string): string | undefined {
  if (text === undefined) return undefined
  const time = parsePastTime(text, new Date())
  if (time) return time.toISOString()
  throw new SetupError(
    `${flag} must be a date such as 2030-01-31, a span such as 36h, or a weekday.`,
  )
}

function textOf(conditions: object, progress: PurgeProgress, isDryRun: boolean): string {
  const { scanned, matched, deleted, matchedBytes, examples = [], note } = progress
  const outcome = isDryRun ? 'Nothing was deleted: this was a dry run.' : `Deleted: ${deleted}.`
  const lines = [
    `Conditions: ${JSON.stringify(conditions)}`,
    ...examples.map(
      (entry) =>
        `  ${entry.writtenAt}  ${entry.writer}  ${describeKey({ ...entry, name: entry.key })}`,
    ),
    ...(matched > examples.length ? [`  and ${matched - examples.length} more`] : []),
    `Scanned: ${scanned}. Matched: ${matched} (${formatSize(matchedBytes)}). ${outcome}`,
    ...(matched === 0 ? [NO_MATCH] : []),
    ...(note ? [note] : []),
  ]
  return lines.map(printable).join('\n')
}
