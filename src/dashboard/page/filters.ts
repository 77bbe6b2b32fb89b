/**
 * The period, namespace and protocol that are shown. They live in the URL, so a view can be shared.
 */
import { byId, setChoices } from './dom.js'
import { namespaceLabel } from './words.js'

const range = byId<HTMLSelectElement>('range')
const namespace = byId<HTMLSelectElement>('namespace')
const protocol = byId<HTMLSelectElement>('protocol')

/** The empty value means all, so each namespace, the default one too, is given a prefix. */
const NAMESPACE_PREFIX = '/'

export function startFilters(onChange: () => void): void {
  const asked = new URLSearchParams(location.search)
  const name = asked.get('namespace')
  offerNamespaces(name === null ? [] : [name])
  choose(range, asked.get('range'))
  choose(namespace, name === null ? null : NAMESPACE_PREFIX + name)
  choose(protocol, asked.get('protocol'))
  byId('filters').addEventListener('change', () => {
    history.replaceState(null, '', `?${new URLSearchParams(chosenFilters())}`)
    onChange()
  })
}

export function chosenFilters(): Record<string, string> {
  return {
    range: range.value,
    ...(namespace.value && { namespace: namespace.value.slice(NAMESPACE_PREFIX.length) }),
    ...(protocol.value && { protocol: protocol.value }),
  }
}

/** The chosen one stays on offer, even if it has no traffic in the period. */
export function offerNamespaces(names: string[]): void {
  const offered = [...new Set([...names, chosenFilters().namespace ?? []].flat())]
  setChoices(namespace, [
    ['', 'All'],
    ...offered.map((name): [string, string] => [NAMESPACE_PREFIX + name, namespaceLabel(name)]),
  ])
}

/** The history of a newer replica may have a protocol that is not on offer here. */
export function protocolTitle(label: string): string {
  return [...protocol.options].find(({ value }) => value === label)?.text ?? label
}

function choose(select: HTMLSelectElement, value: string | null): void {
  select.selectedIndex = Math.max(
    0,
    [...select.options].findIndex((one) => one.value === value),
  )
}
