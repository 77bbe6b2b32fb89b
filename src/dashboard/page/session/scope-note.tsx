import { Cut } from '../parts/text.js'
import { namespaceLabel } from '../parts/words.js'
import { useAbout } from './session.js'

/** Says so if a page lacks namespaces, since the viewer has none of `scopes` in them. */
export function ScopeNote({ scopes }: { scopes: ('read' | 'admin')[] }) {
  const { grants } = useAbout().viewer
  const patterns = [...new Set(scopes.flatMap((scope) => grants[scope] ?? []))]
  if (patterns.includes('*')) return null
  return (
    <Cut>
      You see only these namespaces: <bdi>{patterns.map(namespaceLabel).join(', ')}</bdi>
    </Cut>
  )
}
