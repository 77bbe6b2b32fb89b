import type { BuildDetails } from '../../../builds/schemas/builds.js'
import { buildTitle } from '../builds/build-words.js'
import { OutcomeBadge } from '../builds/outcome.js'
import { buildPath } from '../navigation/urls.js'
import { Card } from '../parts/card.js'
import { Page } from '../parts/page.js'
import { Code } from '../parts/text.js'
import { Loaded } from '../server/loaded.js'
import { useAnswer } from '../server/use-answer.js'
import { BuildFacts } from './build-facts.js'
import { Figures } from './figures.js'
import { Misses } from './misses.js'
import { MissingSources } from './missing-sources.js'
import { NotThere } from './not-there.js'
import { LargestTransfers, Nondeterministic, Slowest } from './rankings.js'
import { RootCauses } from './root-causes.js'
import { Targets } from './targets.js'

export function BuildPage({ id }: { id: string }) {
  const asked = useAnswer<BuildDetails>(buildPath(id))
  const { answer: build, failure } = asked
  return (
    <Page
      title={build ? buildTitle(build) : `Build ${id}`}
      badge={
        build && (
          <>
            <OutcomeBadge outcome={build.outcome} />{' '}
            {build.command && (
              <span class="quiet build-id">
                <Code>{id}</Code>
              </span>
            )}
          </>
        )
      }
    >
      {!build && failure?.status === 404 ? (
        <NotThere />
      ) : (
        <Loaded asked={asked}>{(found) => <Build build={found} />}</Loaded>
      )}
    </Page>
  )
}

function Build({ build }: { build: BuildDetails }) {
  return (
    <div class="grid">
      <BuildFacts build={build} />
      <Card id="root-causes" title="Root causes" width="two-thirds">
        <RootCauses build={build} />
      </Card>
      <Figures build={build} />
      <MissingSources build={build} />
      {build.misses > 0 && <Misses id={build.id} />}
      <Slowest build={build} />
      <LargestTransfers build={build} />
      {build.nondeterministicCount > 0 && <Nondeterministic build={build} />}
      <Targets id={build.id} />
    </div>
  )
}
