import type { Build } from '../../../builds/schemas/builds.js'
import { timeTaken } from '../builds/build-words.js'
import { Link } from '../navigation/link.js'
import { withQuery } from '../navigation/urls.js'
import { Fact, Facts } from '../parts/facts.js'
import { formatTime, namespaceLabel } from '../parts/words.js'

/** Who ran a build, where and when. What it shares with other builds leads to their list. */
export function BuildFacts({ build }: { build: Build }) {
  const { user, host, branch, commit, namespace, tool, credential } = build
  const filter = (name: string, value: string, text = value) => (
    <Link to={withQuery('builds', { [name]: value })}>
      <bdi>{text}</bdi>
    </Link>
  )
  return (
    <div id="facts" class="full">
      <Facts isInline>
        <Fact name="Started">{formatTime(build.startedMs)}</Fact>
        {build.endedMs !== null && <Fact name="Took">{timeTaken(build)}</Fact>}
        {user && <Fact name="User">{filter('user', user)}</Fact>}
        {host && (
          <Fact name="Host">
            <bdi>{host}</bdi>
          </Fact>
        )}
        {branch && <Fact name="Branch">{filter('branch', branch)}</Fact>}
        {commit && <Fact name="Commit">{filter('commit', commit, commit.slice(0, 10))}</Fact>}
        {namespace !== null && (
          <Fact name="Namespace">{filter('namespace', namespace, namespaceLabel(namespace))}</Fact>
        )}
        <Fact name="Credential">
          <bdi>{credential}</bdi>
        </Fact>
        {tool && (
          <Fact name="Tool">
            <bdi>{tool}</bdi>
          </Fact>
        )}
      </Facts>
    </div>
  )
}
