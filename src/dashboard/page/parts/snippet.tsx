import { useRef, useState } from 'preact/hooks'

/** A text with a button that copies it. */
export function Snippet({ id, text }: { id: string; text: string }) {
  const shown = useRef<HTMLPreElement>(null)
  const [outcome, setOutcome] = useState('')
  const copy = async (): Promise<void> => {
    try {
      await navigator.clipboard.writeText(text)
      setOutcome('Copied.')
    } catch {
      // A page that came over plain HTTP has no clipboard.
      getSelection()?.selectAllChildren(shown.current as HTMLElement)
      setOutcome('Selected. Press Ctrl+C.')
    }
  }
  return (
    <>
      <pre id={id} ref={shown}>
        {text}
      </pre>
      <div class="beside">
        <button type="button" onClick={copy}>
          Copy
        </button>
        <span class="quiet" role="status">
          {outcome}
        </span>
      </div>
    </>
  )
}
