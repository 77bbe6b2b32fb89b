import type { ComponentChildren } from 'preact'
import { useEffect } from 'preact/hooks'

interface Props {
  title: string
  /** It stands beside the title. */
  badge?: ComponentChildren
  children: ComponentChildren
}

export function Page({ title, badge, children }: Props) {
  useEffect(() => {
    document.title = `${title} · aria-cache`
  }, [title])
  return (
    <div class="page">
      <div class="title">
        <h1>{title}</h1>
        {badge}
      </div>
      {children}
    </div>
  )
}
