import { useRef } from 'preact/hooks'
import { usePlace } from '../navigation/place.js'

interface Props {
  /** What the list holds, in the plural. */
  of: string
  /** The name of its cursor in the URL. */
  name: string
  /** Null on the last page, and undefined until the page has come. */
  next: string | null | undefined
}

/** The buttons stay while a page loads, and are never `disabled`: either would lose the focus. */
export function Pager({ of, name, next }: Props) {
  const { query, refine } = usePlace()
  const cursor = query[name]
  /** Cursors only lead on. From a page that was opened by its URL, the way back is to the first. */
  const earlier = useRef(new Map<string, string | undefined>()).current
  const buttons = useRef<HTMLElement>(null)
  const isPaged = useRef(false)
  if (cursor || next !== undefined) isPaged.current = Boolean(cursor || next)
  if (!isPaged.current) return null
  const turnTo = (to: string | undefined): void => {
    refine({ [name]: to })
    const list = buttons.current?.parentElement
    if (list && list.getBoundingClientRect().top < 0) list.scrollIntoView()
  }
  const goOn = (to: string): void => {
    earlier.set(to, cursor)
    turnTo(to)
  }
  return (
    <nav ref={buttons} class="pager" aria-label={`Pages of ${of}`}>
      <p class="quiet">
        {next && `More ${of} follow.`}
        {next === null && `This is the last page of ${of}.`}
      </p>
      <button
        type="button"
        aria-disabled={!cursor}
        onClick={() => cursor && turnTo(earlier.get(cursor))}
      >
        {cursor && !earlier.has(cursor) ? 'First' : 'Previous'}
      </button>
      <button type="button" aria-disabled={!next} onClick={() => next && goOn(next)}>
        Next
      </button>
    </nav>
  )
}
