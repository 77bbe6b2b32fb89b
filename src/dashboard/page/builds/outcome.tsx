import type { Outcome } from '../../../builds/schemas/builds.js'

const WORDS: Record<Outcome, string> = {
  succeeded: 'Succeeded',
  failed: 'Failed',
  running: 'Running',
  unknown: 'Outcome unknown',
}

export function OutcomeBadge({ outcome }: { outcome: Outcome }) {
  return <span class={`badge ${outcome}`}>{WORDS[outcome]}</span>
}
