import { Note } from '../parts/text.js'
import { Waiting } from '../server/loaded.js'
import { useAbout } from '../session/session.js'

/** Bazel prints a build's link before it has sent anything. */
export function NotThere() {
  const { isAnonymous } = useAbout().viewer
  return (
    <div id="not-there" class="card">
      <Waiting>This build is not here yet. It is shown as soon as it arrives.</Waiting>
      <Note>
        If it has ended, then it never reached this server, its record has been pruned, or it is in
        a namespace that you may not read{isAnonymous && ' without signing in'}.
      </Note>
    </div>
  )
}
