import type { EntryDetails } from '../../../admin/schemas/entries.js'
import { Fact, Facts } from '../parts/facts.js'
import { type Column, Table } from '../parts/table.js'
import { Bad, Code, Cut } from '../parts/text.js'
import { formatCount, formatSize, formatTime, namespaceLabel } from '../parts/words.js'

const MAX_LISTED_BLOBS = 500

const BLOB_COLUMNS: Column<NonNullable<EntryDetails['blobs']>[number]>[] = [
  { name: 'Output', cell: ({ path }) => <bdi>{path}</bdi> },
  { name: 'Blob', cell: ({ isPresent }) => (isPresent ? 'present' : <Bad>missing</Bad>) },
  { name: 'Size', cell: ({ sizeBytes }) => formatSize(sizeBytes) },
  { name: 'Hash', cell: ({ hash }) => <Code>{hash}</Code> },
]

export function Entry({ entry }: { entry: EntryDetails }) {
  const { result, blobs = [], attributes = {}, isComplete } = entry
  const listed = blobs
    .toSorted((a, b) => Number(a.isPresent) - Number(b.isPresent))
    .slice(0, MAX_LISTED_BLOBS)
  return (
    <div class="stack entry">
      <Facts>
        <Fact name="Key">
          <Code>{entry.key}</Code>
        </Fact>
        <Fact name="Kind">{entry.kind}</Fact>
        <Fact name="Namespace">
          <bdi>{namespaceLabel(entry.namespace)}</bdi>
        </Fact>
        <Fact name="Writer">
          <bdi>{entry.writer}</bdi>
        </Fact>
        <Fact name="Written">{formatTime(entry.writtenAt)}</Fact>
        <Fact name="Size">{formatSize(entry.sizeBytes)}</Fact>
        {Object.entries(attributes).map(([name, value]) => (
          <Fact key={name} name={name}>
            <bdi>{value}</bdi>
          </Fact>
        ))}
        {result && (
          <Fact name="Complete">
            {isComplete ? 'Yes' : <Bad>No: it lacks a blob, so it is a miss</Bad>}
          </Fact>
        )}
      </Facts>
      {listed.length > 0 && (
        <Table
          label="Its blobs"
          columns={BLOB_COLUMNS}
          rows={listed}
          keyOf={({ path, hash }) => [path, hash]}
        />
      )}
      {blobs.length > listed.length && (
        <Cut>
          Only {listed.length} of {formatCount(blobs.length)} blobs are listed, the missing ones
          first.
        </Cut>
      )}
      {result && (
        <details>
          <summary>The decoded result</summary>
          <pre>{JSON.stringify(result, null, 2)}</pre>
        </details>
      )}
    </div>
  )
}
