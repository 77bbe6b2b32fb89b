import type { Comparison } from '../../../builds/schemas/builds.js'
import { RootCauses } from '../build/root-causes.js'
import { BuildList } from '../builds/build-list.js'
import { Link } from '../navigation/link.js'
import { usePlace } from '../navigation/place.js'
import { buildPath, withQuery } from '../navigation/urls.js'
import { Card } from '../parts/card.js'
import { Page } from '../parts/page.js'
import { Code } from '../parts/text.js'
import { Loaded } from '../server/loaded.js'
import { useAnswer } from '../server/use-answer.js'
import { ChangedTargets } from './changed-targets.js'
import { SIDES, SideBySide } from './side-by-side.js'

export function ComparePage() {
  const { first, second } = usePlace().query
  return (
    <Page title="Compare two builds">
      {first && second ? <Compared first={first} second={second} /> : <Choosing first={first} />}
    </Page>
  )
}

function Choosing({ first }: { first: string | undefined }) {
  const linkTo = ({ id }: { id: string }) =>
    id === first ? undefined : withQuery('compare', first ? { first, second: id } : { first: id })
  return (
    <>
      {first ? (
        <p>
          Choose the build to compare with{' '}
          <Link to={buildPath(first)}>
            <Code>{first}</Code>
          </Link>
          .
        </p>
      ) : (
        <p>Choose the first build.</p>
      )}
      <BuildList linkTo={linkTo} />
    </>
  )
}

function Compared({ first, second }: { first: string; second: string }) {
  const asked = useAnswer<Comparison>(`${buildPath(first)}/compare/${encodeURIComponent(second)}`)
  return (
    <Loaded asked={asked}>
      {(comparison) => (
        <div class="grid">
          <SideBySide builds={comparison.builds} />
          {comparison.builds.map((build, at) => (
            <Card
              key={SIDES[at]}
              id={`root-causes-${at + 1}`}
              title={`${SIDES[at]}: root causes`}
              width="half"
            >
              <RootCauses build={build} />
            </Card>
          ))}
          <ChangedTargets {...comparison} />
        </div>
      )}
    </Loaded>
  )
}
