/** The only names whose values are kept, of all that a build's metadata, status and environment hold. */
import { cleanText } from '../capture/client-text.js'

export type NamedFact = 'user' | 'host' | 'branch' | 'commit'
/** Each list has the most trusted name first. */
export type Names = Partial<Record<NamedFact, readonly string[]>>

const withStable = (names: string[]): string[] => names.flatMap((name) => [name, `STABLE_${name}`])

/** Of `--build_metadata`, and of `--workspace_status_command`. */
export const STATED_NAMES: Names = {
  user: withStable(['USER', 'BUILD_USER']),
  host: withStable(['HOST', 'BUILD_HOST']),
  branch: withStable(['BRANCH_NAME', 'GIT_BRANCH', 'BUILD_SCM_BRANCH', 'BRANCH']),
  commit: withStable(['COMMIT_SHA', 'GIT_COMMIT', 'BUILD_SCM_REVISION', 'COMMIT']),
}

/** Of GitHub, GitLab, Buildkite, CircleCI, Bitbucket, Azure Pipelines and Jenkins. */
export const VARIABLE_NAMES: Names = {
  branch: [
    ...['GITHUB_HEAD_REF', 'GITHUB_REF_NAME', 'CI_COMMIT_REF_NAME', 'BUILDKITE_BRANCH'],
    ...['CIRCLE_BRANCH', 'BITBUCKET_BRANCH', 'BUILD_SOURCEBRANCHNAME', 'BRANCH_NAME', 'GIT_BRANCH'],
  ],
  commit: [
    ...['GITHUB_SHA', 'CI_COMMIT_SHA', 'BUILDKITE_COMMIT'],
    ...['CIRCLE_SHA1', 'BITBUCKET_COMMIT', 'BUILD_SOURCEVERSION', 'GIT_COMMIT'],
  ],
}

/** A URL, or `name:password@host`. */
const MAY_HOLD_PASSWORD = /:\/\/|:.*@/

export function factsNamed(
  names: Names,
  values: ReadonlyMap<string, string>,
): Partial<Record<NamedFact, string>> {
  const found = Object.entries(names).flatMap(([fact, candidates]) => {
    const value = candidates
      .map((name) => values.get(name))
      .find((one) => one && !MAY_HOLD_PASSWORD.test(one))
    return value ? [[fact, cleanText(value)]] : []
  })
  return Object.fromEntries(found)
}
