import { Page } from '../parts/page.js'
import { useSession } from './session.js'

/** It stands in for a page that the viewer may not see. */
export function NeedsScope({ title, scope }: { title: string; scope: string }) {
  const { hasCredential, openPrompt } = useSession()
  return (
    <Page title={title}>
      <div id="needs-scope" class="card">
        <p>This page needs a token with the {scope} scope.</p>
        <button type="button" onClick={openPrompt}>
          {hasCredential ? 'Use another token' : 'Use a token'}
        </button>
      </div>
    </Page>
  )
}
