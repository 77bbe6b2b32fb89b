/** The server lists its protocols in the page. */
export function protocolChoices(): [label: string, title: string][] {
  const options = document.querySelectorAll<HTMLOptionElement>('#protocols option')
  return [...options].map(({ value, text }) => [value, text])
}

/** The history of a newer replica may have a protocol that is not on offer here. */
export function protocolTitle(label: string): string {
  return protocolChoices().find(([one]) => one === label)?.[1] ?? label
}
