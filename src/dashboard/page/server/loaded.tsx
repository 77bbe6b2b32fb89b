import type { ComponentChildren } from 'preact'
import { useLayoutEffect, useRef } from 'preact/hooks'
import type { Asked } from './use-polled.js'

interface Props<Answer> {
  asked: Asked<Answer>
  children(answer: Answer): ComponentChildren
}

/**
 * An answer, or why there is none. While a new question is open, nothing of the old answer is shown
 * but its height, so that the page does not jump.
 */
export function Loaded<Answer>({ asked: { answer, failure }, children }: Props<Answer>) {
  const box = useRef<HTMLDivElement>(null)
  const heightPx = useRef(0)
  useLayoutEffect(() => {
    if (box.current) heightPx.current = box.current.offsetHeight
  })
  if (answer !== undefined) {
    return (
      <div key="answer" class="loaded" ref={box}>
        {children(answer)}
      </div>
    )
  }
  if (failure) {
    return (
      <p class="alert" role="alert">
        {failure.message}
      </p>
    )
  }
  return (
    <div key="waiting" style={{ minHeight: `${heightPx.current}px` }}>
      <Waiting>Loading…</Waiting>
    </div>
  )
}

export function Waiting({ children }: { children: ComponentChildren }) {
  return (
    <p class="waiting" role="status">
      {children}
    </p>
  )
}
