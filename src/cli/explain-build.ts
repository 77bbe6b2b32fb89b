/** `aria-cache explain BUILD_ID`: a build's root causes, for a CI log. */
import { setTimeout } from 'node:timers/promises'
import { causeText } from '../builds/cause-text.js'
import type { BuildDetails } from '../builds/schemas/builds.js'
import { buildIdOf, thisBuild } from '../client/builds/this-build.js'
import { formatSize } from '../config/units.js'
import { orUndefined, SetupError } from '../errors.js'
import { Refusal } from '../net/failure.js'
import { backoffMs } from '../net/retry.js'
import { askServer, type SERVER_FLAGS } from './admin-api.js'
import { printable, printableJson } from './printable.js'

type Flags = Partial<Record<Exclude<keyof typeof SERVER_FLAGS, 'json'>, string>> & {
  json?: boolean
}

/** A build's last news may still be on its way from another replica, or be worked on. */
const [FIND_MS, EXPLAIN_MS] = [3000, 20_000]
const [FIRST_PAUSE_MS, MAX_PAUSE_MS] = [200, 2000]
const PAGE_URL = /^(https?:\/\/.*)\/ui\/builds\/([^/?#]+)/

/** Without `named`, it is the build that `aria-run` would report to. Resolves to the exit code. */
export async function explainBuild(
  named: string | undefined,
  given: Flags,
  remote = process.env.ARIA_CACHE_REMOTE,
): Promise<number> {
  const [, pageServer, pageId] = PAGE_URL.exec(named ?? '') ?? []
  const typed = pageId ? (orUndefined(() => decodeURIComponent(pageId)) ?? pageId) : named?.trim()
  const id = typed ? buildIdOf(typed) : thisBuild(process.env)?.id
  if (!id)
    throw new SetupError('this is no CI job that is known, and ARIA_CACHE_BUILD_ID is not set.')
  const flags = { ...given, url: given.url || serverFor(pageServer, remote) }
  const build = await settledBuild(flags, id)
  if (typeof build === 'string') {
    console.error(`aria-cache: cannot explain ${id}: ${printable(build)}`)
    return 1
  }
  console.log(
    flags.json ? printableJson(build) : harmless(linesOf(build).map(printable).join('\n')),
  )
  return 0
}

/** A link may come from anyone, so it gets the token only where no other server is named. */
function serverFor(linked: string | undefined, remote = ''): string | undefined {
  const server = process.env.ARIA_CACHE_URL
  const origin = orUndefined(() => new URL(remote).origin)
  // Only the link tells a base path from a namespace.
  return server?.trim() || (!origin || `${linked}/`.startsWith(`${origin}/`) ? linked : origin)
}

/** CI services take `##[…]` and `##vso[…]` for commands, anywhere in a line. */
function harmless(text: string): string {
  return text.replace(/#(?=#\w*\[)/g, '# ')
}

/** If the server has no such build, what it says. */
async function settledBuild(flags: Flags, id: string): Promise<BuildDetails | string> {
  const startMs = Date.now()
  for (let tries = 0; ; tries++) {
    const build = await buildAt(flags, id)
    const isMissing = typeof build === 'string'
    if (!isMissing && build.isExplained) return build
    if (Date.now() - startMs > (isMissing ? FIND_MS : EXPLAIN_MS)) return build
    await setTimeout(backoffMs(FIRST_PAUSE_MS, tries, MAX_PAUSE_MS))
  }
}

async function buildAt(flags: Flags, id: string): Promise<BuildDetails | string> {
  try {
    for await (const build of askServer<BuildDetails>(flags, `builds/${encodeURIComponent(id)}`))
      if (Array.isArray(build?.rootCauses)) return build
    throw new SetupError('the answer of the server is not a build.')
  } catch (error) {
    const { cause } = error as Error
    if (cause instanceof Refusal && cause.status === 404) return cause.message
    throw error
  }
}

const counted = (count: number, one: string, many = `${one}s`): string =>
  `${count.toLocaleString('en-US')} ${count === 1 ? one : many}`

function linesOf(build: BuildDetails): string[] {
  const { hits, misses, rootCauses, rootCauseCount, nondeterministic, nondeterministicCount } =
    build
  const rate = hits + misses > 0 ? ` (${Math.floor((100 * hits) / (hits + misses))}% hits)` : ''
  const moved = `${formatSize(build.downloadedBytes)} down, ${formatSize(build.uploadedBytes)} up`
  const amounts = rootCauses.map((root) => counted(root.misses, 'miss', 'misses'))
  const width = Math.max(0, ...amounts.map(({ length }) => length))
  const more = (all: number, listed: unknown[]): string[] =>
    all > listed.length ? [`  and ${(all - listed.length).toLocaleString('en-US')} more`] : []
  // No line starts with a client's text, which a CI service could take for a command of its own.
  return [
    `Build ${build.id}: ${counted(hits, 'hit')}, ${counted(misses, 'miss', 'misses')}${rate}`,
    `Saved ${(build.savedMs / 1000).toFixed(1)} s. Transfers: ${moved}`,
    ...(rootCauses.length > 0 ? ['Root causes:'] : []),
    ...rootCauses.map(({ cause, targets }, at) => {
      const where = targets.filter(Boolean).join(', ')
      return `  ${amounts[at]?.padStart(width)}: ${causeText(cause)}${where && ` (first in ${where})`}`
    }),
    ...more(rootCauseCount, rootCauses),
    ...(nondeterministic.length > 0 ? ['Non-deterministic actions:'] : []),
    ...nondeterministic.map(({ target, mnemonic }) => `  - ${target} (${mnemonic})`),
    ...more(nondeterministicCount, nondeterministic),
    ...(build.outcome === 'running' ? ['The build is still running.'] : []),
    ...(build.isExplained ? [] : ['The server is still working out the causes.']),
    ...(build.isPartial
      ? ['Some of its traffic was not recorded, so the figures are too low.']
      : []),
    ...(build.log && build.log !== 'read' ? [`Its execution log was not read: ${build.log}`] : []),
    ...(build.url ? [`More: ${build.url}`] : []),
  ]
}
