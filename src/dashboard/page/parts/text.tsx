import type { ComponentChildren } from 'preact'

interface Props {
  children: ComponentChildren
}

export function Note({ children }: Props) {
  return <p class="quiet">{children}</p>
}

export function Bad({ children }: Props) {
  return <span class="bad">{children}</span>
}

/** A path, label or hash from a client, kept from reordering the text around it. */
export function Code({ children }: Props) {
  return (
    <code>
      <bdi>{children}</bdi>
    </code>
  )
}

/** Says that a list is not all there is. */
export function Cut({ children }: Props) {
  return <p class="quiet cut">{children}</p>
}
