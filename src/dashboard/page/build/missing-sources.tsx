import type { BuildDetails } from '../../../builds/schemas/builds.js'
import { Card } from '../parts/card.js'
import { Code } from '../parts/text.js'
import { useAbout } from '../session/session.js'
import { grpcUrlOf } from '../set-up/grpc-url.js'

/** What the server has not been told of a build, and what it would add. */
export function MissingSources({ build }: { build: BuildDetails }) {
  const grpcUrl = grpcUrlOf(useAbout()) ?? 'grpc://HOST:PORT'
  const { tool, command, outcome, endedMs, hits, misses, log, isPartial } = build
  const isBazel = /^bazel/i.test(tool)
  const isRunning = outcome === 'running'
  const gaps = [
    isPartial && (
      <li key="partial">
        <b>Some of its traffic was dropped,</b> because the database was down, slow or full. The
        figures are too low, and misses may be left out.
      </li>
    ),
    isBazel && !isRunning && hits + misses === 0 && (
      <li key="traffic">
        <b>No cache traffic.</b> Either everything was up to date, or the build did not use{' '}
        <Code>--remote_cache={grpcUrl}</Code>. Over HTTP, Bazel does not say which build is asking.
      </li>
    ),
    isBazel && command === '' && outcome === 'unknown' && (
      <li key="events">
        <b>No build events.</b> With <Code>--bes_backend={grpcUrl}</Code>, this page would have the
        user, host, command, outcome, branch and commit.
      </li>
    ),
    command !== '' && outcome === 'unknown' && endedMs === null && (
      <li key="end">
        <b>Its events stopped before its end.</b> The build was killed, or lost this server.
      </li>
    ),
    isBazel && !isRunning && misses > 0 && log === null && (
      <li key="log">
        <b>No execution log.</b> With <Code>--execution_log_compact_file=FILE</Code> and build
        events, the causes would name the changed file, also for a build that may only read.
      </li>
    ),
    log !== null && log !== 'read' && (
      <li key="refused">
        <b>Its execution log was refused:</b> <bdi>{log}</bdi>. So the causes may not name the
        changed file.
      </li>
    ),
  ].filter(Boolean)
  if (gaps.length === 0) return null
  return (
    <Card id="missing" title="What this page lacks">
      <ul class="gaps">{gaps}</ul>
    </Card>
  )
}
