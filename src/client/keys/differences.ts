import type { Manifest } from './manifest.js'

type Table = Record<string, string | undefined>

function tableChanges(before: Table, after: Table, label: (name: string) => string): string[] {
  const isThere = (value: string | undefined): boolean => value !== undefined && value !== 'absent'
  return [...new Set([...Object.keys(after), ...Object.keys(before)])].flatMap((name) => {
    const [was, is] = [isThere(before[name]), isThere(after[name])]
    if (before[name] === after[name] || (!was && !is)) return []
    return `${label(name)} ${was && is ? 'changed' : is ? 'added' : 'removed'}`
  })
}

/** A file outside the root that only one of two observed runs has read is an effect, and no cause. */
function inputChanges(before: Manifest, after: Manifest): string[] {
  const comparable = (own: Table, other: Table): Table =>
    after.isObserved
      ? Object.fromEntries(
          Object.entries(own).filter(
            ([name]) => name in other || !/^[/~]| (?:in PATH|above the root)$/.test(name),
          ),
        )
      : own
  return tableChanges(
    comparable(before.inputs, after.inputs),
    comparable(after.inputs, before.inputs),
    (name) => name,
  )
}

type Label = (arg: string) => string

const inFull: Label = (arg) => `${arg.startsWith('-') ? 'flag' : 'argument'} ${arg}`

function argumentChanges(before: string[], after: string[], label: Label): string[] {
  const changes = [
    ...after.filter((arg) => !before.includes(arg)).map((arg) => `${label(arg)} added`),
    ...before.filter((arg) => !after.includes(arg)).map((arg) => `${label(arg)} removed`),
  ]
  const isSame = before.length === after.length && before.every((arg, at) => arg === after[at])
  return changes.length > 0 || isSame ? changes : ['the order of the arguments changed']
}

/** Says in words how a command's manifest differs from that of its last run. */
export function differences(
  before: Manifest | undefined,
  after: Manifest,
  label = inFull,
): string[] {
  if (!before) return ['it has not run in this folder before, and no cache has its result']
  const isOtherTool = JSON.stringify(before.tool) !== JSON.stringify(after.tool)
  const changes = [
    ...(isOtherTool ? [after.driver ? 'compiler changed' : 'tool changed'] : []),
    ...(before.platform === after.platform ? [] : ['platform changed']),
    ...(before.umask === after.umask ? [] : ['umask changed']),
    ...argumentChanges(before.args, after.args, label),
    ...tableChanges(before.env, after.env, (name) => `variable ${name}`).sort(),
    ...inputChanges(before, after),
  ]
  if (changes.length > 0) return changes
  if (before.version !== after.version) return ['its last result is from an older aria-cache']
  if (before.driver !== after.driver || String(before.root) !== String(after.root))
    return ["the compiler's configuration, the processor or the root's mapping changed"]
  if (before.style !== after.style)
    return ['it prints messages, and the locale or terminal changed']
  return ['nothing changed, but the last run was not stored or its result has been evicted']
}

/**
 * The differences as the server hears them: few, short, and without arguments, which may be secret.
 */
export function sharedDifferences(before: Manifest | undefined, after: Manifest): string[] {
  const changes = new Set(differences(before, after, () => 'an argument'))
  return [...changes].slice(0, 5).map((change) => change.slice(-200))
}
