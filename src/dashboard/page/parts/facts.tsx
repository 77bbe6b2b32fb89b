import type { ComponentChildren } from 'preact'

/** Names and their values. */
export function Facts({ isInline, children }: { isInline?: boolean; children: ComponentChildren }) {
  return <dl class={isInline ? 'facts inline' : 'facts'}>{children}</dl>
}

export function Fact({ name, children }: { name: string; children: ComponentChildren }) {
  return (
    <div>
      <dt>{name}</dt>
      <dd>{children}</dd>
    </div>
  )
}
