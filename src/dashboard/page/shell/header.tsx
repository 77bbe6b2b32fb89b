import { Link } from '../navigation/link.js'
import { usePlace } from '../navigation/place.js'
import { LOGIN_URL, PAGES_URL } from '../navigation/urls.js'
import { Account } from '../session/account.js'

const TABS = [
  { to: '', title: 'Overview', covers: /^$/ },
  { to: 'builds', title: 'Builds', covers: /^(builds|compare)/ },
  { to: 'trends', title: 'Trends', covers: /^trends/ },
  { to: 'usage', title: 'Usage', covers: /^usage/ },
  ...(LOGIN_URL ? [{ to: 'tokens', title: 'Tokens', covers: /^(tokens|login)/ }] : []),
]

export function Header() {
  const { path } = usePlace()
  return (
    <header>
      <p class="brand">
        <img src={`${PAGES_URL}icon.svg`} alt="" width="26" height="26" /> aria-cache
      </p>
      <nav aria-label="Pages">
        {TABS.map(({ to, title, covers }) => (
          <Link key={to} to={to} isCurrent={covers.test(path)}>
            {title}
          </Link>
        ))}
      </nav>
      <Account />
    </header>
  )
}
