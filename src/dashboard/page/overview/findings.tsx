/** Results that differed, with what each list leaves out. */
import type { Overview, OverviewQuery } from '../../schemas/overview.js'
import { LookUpLink } from '../look-up/look-up-link.js'
import { Card } from '../parts/card.js'
import { Scrolling } from '../parts/table.js'
import { Code, Cut, Note } from '../parts/text.js'
import { formatCount, formatTime, namespaceLabel } from '../parts/words.js'

/** The server keeps no more of one finding. */
const MAX_OUTPUTS = 20

export type Filtered = Overview & { filters: OverviewQuery }

export function Conflicts({ conflicts, omitted, filters }: Filtered) {
  return (
    <Card id="conflicts" title="Non-deterministic actions" width="third">
      <Findings
        label="Actions with two results"
        none="No action is on record with two different results."
        relation="written by"
        findings={conflicts}
        omitted={omitted.conflicts}
        filters={filters}
      />
    </Card>
  )
}

export function VerifyFailures({ verifyFailures, omitted, filters }: Filtered) {
  return (
    <Card id="verify-failures" title="Verify failures" width="third">
      <Findings
        label="Hits that differed from a rebuild"
        none="No hit is on record that differed from its rebuild (--cache-verify)."
        relation="reported by"
        findings={verifyFailures}
        omitted={omitted.verifyFailures}
        filters={filters}
      />
    </Card>
  )
}

interface Props {
  label: string
  /** Said only if nothing is left out. */
  none: string
  relation: string
  findings: Overview['conflicts']
  omitted: Overview['omitted']['conflicts']
  filters: OverviewQuery
}

function Findings({ label, none, relation, findings, omitted, filters }: Props) {
  const { earlier, elsewhere, forgottenUntilMs } = omitted
  const isWhole = earlier + elsewhere === 0 && forgottenUntilMs === null
  return (
    <>
      {findings.length === 0 ? (
        <Note>{isWhole ? none : 'None is listed for these filters.'}</Note>
      ) : (
        <Scrolling label={label}>
          <ul class="findings">
            {findings.map((one) => (
              <Finding key={`${one.action} ${one.namespace}`} {...one} relation={relation} />
            ))}
          </ul>
        </Scrolling>
      )}
      {earlier > 0 && <Cut>Not listed: {formatCount(earlier)} from before this period.</Cut>}
      {elsewhere > 0 && <Cut>Not listed: {formatCount(elsewhere)} in other namespaces.</Cut>}
      {forgottenUntilMs !== null && (
        <Cut>
          Only the latest are kept. Some up to {formatTime(forgottenUntilMs)} may have fallen off
          the list.
        </Cut>
      )}
      {filters.protocol && <Cut>The protocol filter does not apply here.</Cut>}
    </>
  )
}

function Finding({
  atMs,
  namespace,
  action,
  outputs,
  by,
  relation,
}: Props['findings'][number] & Pick<Props, 'relation'>) {
  return (
    <li>
      <p>
        <LookUpLink entryKey={action} namespace={namespace} /> in{' '}
        <bdi>{namespaceLabel(namespace)}</bdi>
      </p>
      <ul class="outputs">
        {outputs.map((name) => (
          <li key={name}>
            <Code>{name}</Code>
          </li>
        ))}
      </ul>
      {outputs.length >= MAX_OUTPUTS && <Cut>More outputs may have differed.</Cut>}
      <Note>
        {formatTime(atMs)}, {relation} <bdi>{by.join(', then ')}</bdi>
      </Note>
    </li>
  )
}
