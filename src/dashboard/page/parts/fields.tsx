import { useEffect, useState } from 'preact/hooks'
import { namespaceLabel } from './words.js'

const TYPING_MS = 300

interface Props {
  id: string
  label: string
  /** Undefined stands for all. */
  value: string | undefined
  onChange(value: string | undefined): void
}

export type Choice = readonly [value: string | undefined, label: string]

export function Select({ id, label, value, choices, onChange }: Props & { choices: Choice[] }) {
  // An option's value is text, in which "all" and the default namespace must still differ.
  const optionOf = (one: string | undefined): string => (one === undefined ? '' : `=${one}`)
  return (
    <label>
      {label}
      <select
        id={id}
        value={optionOf(value)}
        onChange={({ currentTarget }) => onChange(choices[currentTarget.selectedIndex]?.[0])}
      >
        {choices.map(([one, text]) => (
          <option key={optionOf(one)} value={optionOf(one)}>
            {text}
          </option>
        ))}
      </select>
    </label>
  )
}

/** The chosen one stays on offer, even if it has had no traffic. */
export function NamespaceSelect({
  names,
  ...props
}: Omit<Props, 'id' | 'label'> & { names: string[] }) {
  const offered = [...new Set([...names, props.value ?? []].flat())]
  const choices = offered.map((name): Choice => [name, namespaceLabel(name)])
  return (
    <Select
      id="namespace"
      label="Namespace"
      choices={[[undefined, 'All'], ...choices]}
      {...props}
    />
  )
}

/** A filter that takes effect once the typing pauses. */
export function TextFilter({ id, label, value, onChange, hint }: Props & { hint?: string }) {
  const [typed, setTyped] = useState<string>()
  useEffect(() => {
    if (typed === undefined) return
    const timer = setTimeout(() => onChange(typed.trim() || undefined), TYPING_MS)
    return () => clearTimeout(timer)
  }, [typed])
  const finish = (): void => {
    if (typed !== undefined) onChange(typed.trim() || undefined)
    setTyped(undefined)
  }
  return (
    <label class={hint ? 'wide' : 'short'}>
      {label}
      <input
        id={id}
        type="search"
        value={typed ?? value ?? ''}
        placeholder={hint}
        maxLength={300}
        spellcheck={false}
        autocomplete="off"
        onInput={({ currentTarget }) => setTyped(currentTarget.value)}
        onBlur={finish}
      />
    </label>
  )
}
