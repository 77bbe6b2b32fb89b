/** A cause in plain words, for the page and the command line. It may hold any text of a client's. */
import type { Cause } from './schemas/builds.js'

export function causeText(cause: Cause): string {
  const { kind, namespace, detail } = cause
  const words = detail ?? wordsFor(cause)
  if (namespace === undefined || kind === 'other-namespace') return words
  return `${words}, compared with a run in ${namespaceText(namespace)}`
}

function wordsFor(cause: Cause): string {
  const { change = 'changed', argument, was, variable, property, file, target } = cause
  switch (cause.kind) {
    case 'new':
      return 'it has not run before'
    case 'arguments':
      if (change === 'reordered') return 'the order of the arguments changed'
      if (file) return `the arguments in ${file} changed`
      if (argument === undefined) return `an argument ${change}`
      if (was === undefined) return `argument ${argument || '""'} ${change}`
      return `argument ${was || '""'} changed to ${argument || '""'}`
    case 'environment':
      return variable ? `variable ${variable} ${change}` : `a variable ${change}`
    case 'inputs':
      return `${file ?? 'an input'} ${change}`
    case 'tools':
      return file ? `tool ${file} ${change}` : `a tool ${change}`
    case 'platform':
      return property ? `platform property ${property} ${change}` : 'the platform changed'
    case 'dependency':
      if (!file) return `an output of ${target ?? 'another target'} changed`
      return target && target !== file ? `${file} from ${target} ${change}` : `${file} ${change}`
    case 'evicted':
      return 'its result was evicted'
    case 'incomplete':
      return 'its result has lost an output'
    case 'purged':
      return 'its result was purged or deleted'
    case 'never-stored':
      return 'it ran before, but nobody uploaded its result'
    case 'other-namespace':
      return `its result is in ${namespaceText(cause.namespace)}`
    default:
      // Also for a kind that a later server has.
      return 'the cause is not known'
  }
}

function namespaceText(namespace: string | undefined): string {
  if (namespace === undefined) return 'another namespace'
  return namespace === '' ? 'the default namespace' : `the namespace ${namespace}`
}
