import { LOGIN_URL, PAGES_URL, withQuery } from '../navigation/urls.js'

/** To the identity provider, and back to this very page. */
export function ProviderLink() {
  if (!LOGIN_URL) return null
  const next = location.href.slice(PAGES_URL.length)
  return (
    <p>
      <a id="provider" class="button primary" href={withQuery(LOGIN_URL, { next })}>
        Sign in with your company account
      </a>
    </p>
  )
}
