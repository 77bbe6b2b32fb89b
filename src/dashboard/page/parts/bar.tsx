import type { ComponentChildren } from 'preact'

interface Props {
  /** From 0 to 1. */
  share: number
  class?: string
  children?: ComponentChildren
}

/** A picture of a figure that stands beside it in words. */
export function Bar({ share, class: kind = '', children }: Props) {
  return (
    <span class={`bar ${kind}`}>
      <span class="level" style={{ width: `${100 * Math.min(1, share || 0)}%` }} />
      {children}
    </span>
  )
}
