import type { ComponentChildren } from 'preact'
import { usePlace } from './place.js'
import { PAGES_URL } from './urls.js'

interface Props {
  /** A path and query below `/ui/`. */
  to: string
  class?: string
  isCurrent?: boolean
  children: ComponentChildren
}

/** A link to another page, which is shown without loading the dashboard again. */
export function Link({ to, isCurrent, children, ...rest }: Props) {
  const { go } = usePlace()
  const follow = (event: MouseEvent): void => {
    if (event.ctrlKey || event.metaKey || event.shiftKey || event.altKey) return
    event.preventDefault()
    go(to)
  }
  return (
    <a
      href={PAGES_URL + to}
      aria-current={isCurrent ? 'page' : undefined}
      onClick={follow}
      {...rest}
    >
      {children}
    </a>
  )
}
