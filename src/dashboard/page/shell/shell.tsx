import { useLayoutEffect, useRef } from 'preact/hooks'
import { usePlace } from '../navigation/place.js'
import { ConfirmPage } from '../people/confirm-page.js'
import { Loaded } from '../server/loaded.js'
import { TroubleBanner } from '../server/troubles.js'
import { useSession } from '../session/session.js'
import { SignIn } from '../session/sign-in.js'
import { Header } from './header.js'
import { CurrentPage } from './pages.js'

/** What is around every page. */
export function Shell() {
  const { about, prompt } = useSession()
  const { path } = usePlace()
  const main = useRef<HTMLElement>(null)
  const lastPath = useRef(path)
  // The link that was followed may be gone, so the keyboard goes on from the top of the new page.
  useLayoutEffect(() => {
    if (lastPath.current !== path) main.current?.focus({ preventScroll: true })
    lastPath.current = path
  }, [path])
  return (
    <>
      <Header />
      <main ref={main} tabIndex={-1}>
        <TroubleBanner />
        {path === 'login' && <ConfirmPage />}
        {path !== 'login' && prompt && <SignIn />}
        {path !== 'login' && !prompt && (
          <Loaded asked={about}>{() => <CurrentPage key={path} />}</Loaded>
        )}
      </main>
      {about.answer && (
        <footer class="quiet">
          aria-cache {about.answer.version}, {about.answer.backend} backend
        </footer>
      )}
    </>
  )
}
