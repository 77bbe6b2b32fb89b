/** The period's totals: for all, by namespace and by protocol. */
import type { Overview } from '../schemas/overview.js'
import { type Child, element, note, show, table, theirs } from './dom.js'
import { protocolTitle } from './filters.js'
import {
  counted,
  formatCount,
  formatDuration,
  formatShare,
  formatSize,
  NO_VALUE,
  namespaceLabel,
} from './words.js'

type Figures = Overview['totals']

export function showTotals({ totals, fill, byNamespace, byProtocol }: Overview): void {
  const { hits, misses, timedHits, sentBytes, receivedBytes } = totals
  const timed = `${formatCount(timedHits)} of ${counted(hits, 'hit')} had a reported duration`
  const room = `${formatSize(fill.storedBytes)} of ${formatSize(fill.maxBytes)}`
  show(
    'headline',
    tile(
      'Hit rate',
      hitRate(totals),
      `${counted(hits, 'hit')}, ${counted(misses, 'miss', 'misses')}`,
    ),
    tile('Build time saved', timeSaved(totals), timed),
    tile('Sent', formatSize(sentBytes), `${formatSize(receivedBytes)} received`),
    tile('Full', formatShare(fill.storedBytes, fill.maxBytes), room),
  )
  show(
    'by-namespace',
    breakdown('Namespace', byNamespace, ({ namespace }) => theirs(namespaceLabel(namespace))),
  )
  show(
    'by-protocol',
    breakdown('Protocol', byProtocol, ({ protocol }) => protocolTitle(protocol)),
  )
}

function hitRate({ hits, misses }: Figures): string {
  return formatShare(hits, hits + misses)
}

function timeSaved({ savedMs, timedHits }: Figures): string {
  return timedHits > 0 ? formatDuration(savedMs) : NO_VALUE
}

function tile(name: string, figure: string, detail: string): HTMLElement {
  return element(
    'div',
    'card',
    element('h2', 'quiet', name),
    element('p', 'figure', figure),
    note(detail),
  )
}

function breakdown<Row extends Figures>(by: string, rows: Row[], nameOf: (row: Row) => Child) {
  if (rows.length === 0) return note('No requests in this period.')
  return table(
    `Figures by ${by.toLowerCase()}`,
    [by, 'Hit rate', 'Hits', 'Misses', 'Saved', 'Sent', 'Received'],
    rows.map((row) => [
      nameOf(row),
      hitRate(row),
      formatCount(row.hits),
      formatCount(row.misses),
      timeSaved(row),
      formatSize(row.sentBytes),
      formatSize(row.receivedBytes),
    ]),
  )
}
