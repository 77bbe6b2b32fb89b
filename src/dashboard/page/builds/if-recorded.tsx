import type { ComponentChildren } from 'preact'
import type { BuildsPage } from '../../../builds/schemas/builds.js'
import { Page } from '../parts/page.js'
import { Waiting } from '../server/loaded.js'
import { usePolled } from '../server/use-polled.js'
import { NeedsScope } from '../session/needs-scope.js'
import { useAbout, useSession } from '../session/session.js'

const RECHECK_MS = 60_000

/** The pages about builds, or why there are none to see. */
export function IfRecorded({ children }: { children: ComponentChildren }) {
  const { grants } = useAbout().viewer
  const { answer, failure } = usePolled<BuildsPage>(useSession().ask, 'builds?limit=1', RECHECK_MS)
  if (!grants.read) return <NeedsScope title="Builds" scope="read" />
  if (!answer && !failure) return <Waiting>Loading…</Waiting>
  if (!answer?.whyOff) return <>{children}</>
  return (
    <Page title="Builds">
      <div id="why-off" class="card">
        <h2>This server records no builds</h2>
        <p>The reason: {answer.whyOff}.</p>
      </div>
    </Page>
  )
}
