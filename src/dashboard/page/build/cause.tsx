import { causeText } from '../../../builds/cause-text.js'
import type { Cause } from '../../../builds/schemas/builds.js'
import { Code } from '../parts/text.js'

const NAMES = ['argument', 'was', 'variable', 'property', 'file', 'target'] as const

/** The words that `aria-cache explain` prints, with the client's names set apart in them. */
export function CauseText({ cause }: { cause: Cause }) {
  if (cause.detail !== undefined) return <bdi>{causeText(cause)}</bdi>
  // The sentence is made with a number in place of each name, so that no name can be taken for its words.
  const names = NAMES.map((field) => cause[field])
  const numbered = NAMES.map((field, at) => [field, names[at] && `\0${names.indexOf(names[at])}\0`])
  const pieces = causeText({ ...cause, ...Object.fromEntries(numbered) }).split('\0')
  return (
    <>
      {pieces.map((piece, at) =>
        at % 2 === 0 ? piece : <Code key={at}>{names[Number(piece)]}</Code>,
      )}
    </>
  )
}
