/** Fits a set-up to what the viewer's credential may do. */
import { matchesPattern } from '../../../store/namespace.js'
import type { Overview } from '../../schemas/overview.js'

type Grants = Overview['viewer']['grants']

export function may(grants: Grants, scope: 'read' | 'write', namespace: string): boolean {
  return grants[scope]?.some((pattern) => matchesPattern(pattern, namespace)) === true
}

/**
 * Where its builds are likely to hit. A writer fills its own namespace. A reader finds only what
 * others have stored, so it gets the namespace that has received the most.
 */
export function likelyNamespace({ viewer: { grants }, byNamespace }: Overview): string {
  const used = byNamespace
    .toSorted((a, b) => b.receivedBytes - a.receivedBytes)
    .flatMap(({ namespace }) => namespace ?? [])
  const granted = [...(grants.write ?? []), ...(grants.read ?? [])].map((pattern) =>
    pattern === '*' ? '' : pattern.replaceAll('*', 'example'),
  )
  const readable = (names: string[]) => names.filter((name) => may(grants, 'read', name))
  const writable = readable(['', ...used, ...granted]).find((name) => may(grants, 'write', name))
  return writable ?? readable([...used, ...granted])[0] ?? ''
}

/** What the viewer should know before using the set-up with its own credential. */
export function caveat(
  { isAnonymous, grants }: Overview['viewer'],
  namespace: string,
): string | undefined {
  const who = isAnonymous ? 'A build without a token' : 'Your token'
  if (!may(grants, 'read', namespace))
    return `${who} may not read this namespace, so this set-up is for a token that may read and write there.`
  if (!may(grants, 'write', namespace))
    return `${who} may only read here, so this set-up uploads nothing. It hits what a writer, such as CI, has stored.`
  return undefined
}
