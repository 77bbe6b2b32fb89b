import { useSession } from './session.js'

/** Who is signed in, and the way in or out. */
export function Account() {
  const { about, prompt, hasCredential, openPrompt, signOut } = useSession()
  if (prompt || !about.answer) return null
  const { viewer, isOpen } = about.answer
  const couldSeeMore = viewer.isAnonymous && !(isOpen && viewer.isAdmin)
  return (
    <div id="account">
      {!viewer.isAnonymous && (
        <p class="quiet">
          Signed in as <bdi>{viewer.name}</bdi>
        </p>
      )}
      {(hasCredential || couldSeeMore) && (
        <button type="button" onClick={hasCredential ? signOut : openPrompt}>
          {hasCredential ? 'Sign out' : 'Sign in'}
        </button>
      )}
    </div>
  )
}
