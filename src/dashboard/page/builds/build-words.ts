import type { Build } from '../../../builds/schemas/builds.js'
import { formatDuration, NO_VALUE } from '../parts/words.js'

/** Only a build's events tell its command. */
export function buildTitle({ command, id }: Build): string {
  return command || `Build ${id}`
}

export function timeTaken({ startedMs, endedMs }: Build): string {
  return endedMs === null ? NO_VALUE : formatDuration(Math.max(0, endedMs - startedMs))
}

export function timeSaved({ savedMs }: { savedMs: number }): string {
  return savedMs > 0 ? formatDuration(savedMs) : NO_VALUE
}
