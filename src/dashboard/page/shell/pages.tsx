import { BuildPage } from '../build/build-page.js'
import { BuildsPage } from '../builds/builds-page.js'
import { IfRecorded } from '../builds/if-recorded.js'
import { ComparePage } from '../compare/compare-page.js'
import { usePlace } from '../navigation/place.js'
import { OverviewPage } from '../overview/overview-page.js'
import { TokensPage } from '../people/tokens-page.js'
import { TrendsPage } from '../trends/trends-page.js'
import { UsagePage } from '../usage/usage-page.js'

/** The page for the URL. The server answers only the paths in `page-routes.ts`. */
export function CurrentPage() {
  const [name, id] = usePlace().path.split('/')
  if (name === '') return <OverviewPage />
  if (name === 'usage') return <UsagePage />
  if (name === 'tokens') return <TokensPage />
  return (
    <IfRecorded>
      {name === 'builds' && (id ? <BuildPage id={decodeURIComponent(id)} /> : <BuildsPage />)}
      {name === 'compare' && <ComparePage />}
      {name === 'trends' && <TrendsPage />}
    </IfRecorded>
  )
}
