import type { TargetFigures } from '../../../builds/schemas/builds.js'
import type { Column } from '../parts/table.js'
import { Code } from '../parts/text.js'
import { formatSize } from '../parts/words.js'

export interface Named {
  target: string
  mnemonic: string
}

export const TARGET_COLUMN: Column<Named> = {
  name: 'Target',
  cell: ({ target, mnemonic }) => (
    <>
      {target ? <Code>{target}</Code> : '(no target)'} <bdi class="quiet mnemonic">{mnemonic}</bdi>
    </>
  ),
}

export const keyOfTarget = ({ target, mnemonic }: Named) => [target, mnemonic]

export const TRANSFER_COLUMNS: Column<TargetFigures>[] = [
  { name: 'Downloaded', cell: ({ downloadedBytes }) => formatSize(downloadedBytes) },
  { name: 'Uploaded', cell: ({ uploadedBytes }) => formatSize(uploadedBytes) },
]
