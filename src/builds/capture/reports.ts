/** One build's traffic as it waits in a worker, and as it is sent. */
import type { ActionTraffic, Traffic } from '../news.js'
import type { TargetFigures } from '../schemas/builds.js'

export type Heading = Pick<Traffic, 'sender' | 'reach' | 'tool'>

export interface Gathered {
  heading: Heading
  /** By action. */
  actions: Map<string, ActionTraffic>
  /** By target and mnemonic. */
  figures: Map<string, TargetFigures>
  isPartial: boolean
}

/** A report ends with the item that passes this, so that making it holds up no request. */
const REPORT_BYTES = 512 * 1024
/** Roughly what the objects of an item, and of each of its texts, take. */
const [ITEM_BYTES, TEXT_BYTES] = [300, 32]

export function bytesOf(item: Pick<ActionTraffic, 'target' | 'mnemonic' | 'facts'>): number {
  const { target, mnemonic, facts } = item
  const ownBytes = ITEM_BYTES + target.length + mnemonic.length
  if (!facts) return ownBytes
  const texts = [facts.output, facts.args, facts.env, facts.platform].flat(2)
  return texts.reduce((sum, text) => sum + TEXT_BYTES + text.length, ownBytes)
}

/** Each is a `Traffic` as JSON. */
export function* reportsOf({ heading, actions, figures, isPartial }: Gathered): Generator<string> {
  const empty = (): Required<Traffic> => ({ ...heading, actions: [], figures: [], isPartial })
  let [report, bytes] = [empty(), 0]
  for (const item of [...actions.values(), ...figures.values()]) {
    if (bytes >= REPORT_BYTES) {
      yield JSON.stringify(report)
      ;[report, bytes] = [empty(), 0]
    }
    if ('action' in item) report.actions.push(item)
    else report.figures.push(item)
    bytes += bytesOf(item)
  }
  yield JSON.stringify(report)
}
