import { buildPath } from '../navigation/urls.js'
import { Page } from '../parts/page.js'
import { BuildList } from './build-list.js'

export function BuildsPage() {
  return (
    <Page title="Builds">
      <BuildList linkTo={({ id }) => buildPath(id)} />
    </Page>
  )
}
