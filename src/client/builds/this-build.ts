/** Which build a command belongs to, from the variables of its CI job. */
import { isBuildId } from '../../builds/capture/client-text.js'
import { blake3Of } from '../../content/blake3.js'
import type { Variables } from '../caller.js'

export interface ThisBuild {
  id: string
  branch?: string
  commit?: string
  user?: string
  /** The job's name. */
  command?: string
}

/** Each text lists variables. Of those for a fact, the first that is set counts. */
interface Service extends Record<Exclude<keyof ThisBuild, 'id'>, string> {
  name: string
  /** The service is recognised by these, which people also know its jobs by. */
  numbers: string
  /** With those, they set one attempt of one job apart from all others. */
  scope: string
}

const SERVICES: Service[] = [
  {
    name: 'github',
    numbers: 'GITHUB_RUN_ID',
    // The jobs of a matrix differ only in their runners.
    scope:
      'GITHUB_SERVER_URL GITHUB_REPOSITORY GITHUB_RUN_ATTEMPT GITHUB_JOB RUNNER_NAME RUNNER_TRACKING_ID',
    branch: 'GITHUB_HEAD_REF GITHUB_REF_NAME GITHUB_REF',
    commit: 'GITHUB_SHA',
    user: 'GITHUB_TRIGGERING_ACTOR GITHUB_ACTOR',
    command: 'GITHUB_JOB',
  },
  {
    name: 'gitlab',
    numbers: 'CI_JOB_ID',
    scope: 'CI_SERVER_URL CI_PROJECT_PATH',
    branch: 'CI_MERGE_REQUEST_SOURCE_BRANCH_NAME CI_COMMIT_REF_NAME CI_COMMIT_BRANCH',
    commit: 'CI_COMMIT_SHA',
    user: 'GITLAB_USER_LOGIN',
    command: 'CI_JOB_NAME',
  },
  {
    name: 'buildkite',
    numbers: 'BUILDKITE_JOB_ID',
    scope: 'BUILDKITE_RETRY_COUNT',
    branch: 'BUILDKITE_BRANCH',
    commit: 'BUILDKITE_COMMIT',
    user: 'BUILDKITE_BUILD_CREATOR',
    command: 'BUILDKITE_LABEL',
  },
  {
    name: 'circleci',
    numbers: 'CIRCLE_BUILD_NUM',
    scope: 'CIRCLE_BUILD_URL CIRCLE_WORKFLOW_JOB_ID CIRCLE_NODE_INDEX',
    branch: 'CIRCLE_BRANCH CIRCLE_TAG',
    commit: 'CIRCLE_SHA1',
    user: 'CIRCLE_USERNAME',
    command: 'CIRCLE_JOB',
  },
  {
    name: 'azure',
    numbers: 'BUILD_BUILDID',
    scope:
      'SYSTEM_COLLECTIONID SYSTEM_TEAMPROJECTID SYSTEM_JOBID SYSTEM_STAGEATTEMPT SYSTEM_JOBATTEMPT',
    branch: 'SYSTEM_PULLREQUEST_SOURCEBRANCH BUILD_SOURCEBRANCH',
    commit: 'BUILD_SOURCEVERSION',
    user: 'BUILD_REQUESTEDFOR',
    command: 'SYSTEM_JOBDISPLAYNAME',
  },
  {
    name: 'jenkins',
    numbers: 'JOB_NAME BUILD_NUMBER',
    scope: 'JENKINS_URL BUILD_URL',
    branch: 'CHANGE_BRANCH BRANCH_NAME GIT_LOCAL_BRANCH GIT_BRANCH',
    commit: 'GIT_COMMIT',
    user: 'BUILD_USER_ID CHANGE_AUTHOR',
    command: 'JOB_NAME',
  },
]

const MAX_FACT_LETTERS = 100

/** Undefined outside a CI job, unless `ARIA_CACHE_BUILD_ID` is set. */
export function thisBuild(env: Variables): ThisBuild | undefined {
  const valuesOf = (names: string): string[] => names.split(' ').map((name) => env[name] ?? '')
  const service = SERVICES.find(({ numbers }) => valuesOf(numbers).every(Boolean))
  const given = env.ARIA_CACHE_BUILD_ID?.trim()
  if (!service) return given ? { id: buildIdOf(given) } : undefined
  const fact = (names: string): string | undefined =>
    valuesOf(names)
      .find(Boolean)
      ?.replace(/^refs\/heads\//, '')
      .slice(0, MAX_FACT_LETTERS)
  const { name, numbers, scope, branch, commit, user, command } = service
  const title = [name, ...valuesOf(numbers)].join('-')
  return {
    id: given ? buildIdOf(given) : hashedId(title, valuesOf(scope)),
    ...{ branch: fact(branch), commit: fact(commit), user: fact(user), command: fact(command) },
  }
}

/** Any text can name a build. One that a server would not take, or a URL would lose, gets a stand-in. */
export function buildIdOf(text: string): string {
  return isBuildId(text) && !/^\.+$/.test(text) ? text : hashedId(text, [])
}

function hashedId(title: string, scope: string[]): string {
  const hash = blake3Of(JSON.stringify([title, ...scope])).slice(0, 12)
  return [...(title.slice(0, 60).match(/\w+/g) ?? []), hash].join('-')
}
