import type { BuildDetails } from '../../../builds/schemas/builds.js'
import { Link } from '../navigation/link.js'
import { buildPath, withQuery } from '../navigation/urls.js'
import { Bar } from '../parts/bar.js'
import { Code, Cut, Note } from '../parts/text.js'
import { counted, formatCount } from '../parts/words.js'
import { Waiting } from '../server/loaded.js'
import { CauseText } from './cause.js'

/** More would push the misses off the screen. */
const UNFOLDED = 5
/** The server names no more targets for one cause. */
const MAX_NAMED = 3

export function RootCauses({ build }: { build: BuildDetails }) {
  const { rootCauses, rootCauseCount, hits, misses, isExplained } = build
  if (misses === 0) {
    return (
      <Note>{hits > 0 ? 'Nothing missed: every lookup hit.' : 'No lookup has been recorded.'}</Note>
    )
  }
  const folded = rootCauses.slice(UNFOLDED)
  return (
    <>
      {!isExplained && <Waiting>The causes are still being worked out.</Waiting>}
      <Roots build={build} roots={rootCauses.slice(0, UNFOLDED)} />
      {folded.length > 0 && (
        <details>
          <summary>{counted(folded.length, 'more cause')}</summary>
          <Roots build={build} roots={folded} />
        </details>
      )}
      {rootCauseCount > rootCauses.length && (
        <Cut>
          Only the {rootCauses.length} causes with the most misses are listed, of{' '}
          {formatCount(rootCauseCount)}.
        </Cut>
      )}
      {rootCauses.reduce((sum, root) => sum + root.misses, 0) > misses && (
        <Note>A miss with several causes counts under each.</Note>
      )}
    </>
  )
}

function Roots({ build, roots }: { build: BuildDetails; roots: BuildDetails['rootCauses'] }) {
  return (
    <ol class="roots">
      {roots.map(({ cause, misses, targets }) => {
        const named = targets.filter((target) => target !== '')
        return (
          <li key={JSON.stringify(cause)}>
            <p class="cause">
              <CauseText cause={cause} />
            </p>
            <p class="count">{counted(misses, 'miss', 'misses')}</p>
            <Bar class="missed" share={misses / build.misses} />
            {named.length > 0 && (
              <p class="quiet struck">
                Seen first in
                {named.map((target) => (
                  <span key={target}>
                    {' '}
                    <Link to={withQuery(buildPath(build.id), { target })}>
                      <Code>{target}</Code>
                    </Link>
                  </span>
                ))}
                {named.length < misses && named.length === MAX_NAMED && ' and maybe more'}
              </p>
            )}
          </li>
        )
      })}
    </ol>
  )
}
