import { hashOf, isHash } from '../../content/digest.js'
import type { NamespaceRules, Terms } from '../eviction/namespace-rules.js'
import { type EntryKey, KINDS, type Kind } from '../key.js'

const ENTRY_NAME = new RegExp(`^(?:${KINDS.join('|')})/[\\w-]+/n?[0-9a-f]{64}$`)

/** The names of our objects. All are under one folder, and nothing else is ever touched. */
export class ObjectNames {
  readonly root: string
  readonly state: string
  /** Rewritten whenever a blob is deleted, so that every replica hears of it. */
  readonly deletions: string
  /** The folder of the replicas that want a bucket which takes only one. */
  readonly claims: string
  /** The folder for the parts of uploads, on a service that has no other place for them. */
  readonly parts: string

  constructor(prefix: string) {
    const folder = prefix.replace(/^\/+|\/+$/g, '')
    this.root = `${folder === '' ? '' : `${folder}/`}aria-v1/`
    this.state = `${this.root}state.json`
    this.deletions = `${this.root}deletions`
    this.claims = `${this.root}claims/`
    this.parts = `${this.root}parts/`
  }

  entry({ kind, namespace, name }: EntryKey): string {
    return this.folder(kind, namespace) + this.leaf(name)
  }

  /** Where the entries of a kind are, in any namespace or in the one given. */
  folder(kind: Kind, namespace?: string): string {
    return `${this.root}${kind}/${namespace === undefined ? '' : `${escaped(namespace) || '_'}/`}`
  }

  leaf(name: string): string {
    return isHash(name) ? name : `n${hashOf('sha256', Buffer.from(name))}`
  }

  /** The namespace of an entry's object: its bytes, read as Latin-1. */
  namespaceBytesOf(object: string): string {
    const folder = object.slice(object.indexOf('/', this.root.length) + 1, object.lastIndexOf('/'))
    if (folder === '_') return ''
    return folder.replace(/_([0-9a-f]{2})/g, (_, hex) =>
      String.fromCharCode(Number.parseInt(hex, 16)),
    )
  }

  /** Without rules, the name need not be read. */
  termsOf(object: string, rules: NamespaceRules): Terms {
    return rules.ofBytes(rules.all.length > 0 ? this.namespaceBytesOf(object) : '')
  }

  isEntry(object: string): boolean {
    return object.startsWith(this.root) && ENTRY_NAME.test(object.slice(this.root.length))
  }

  isBlob(object: string): boolean {
    return object.startsWith(`${this.root}cas/`)
  }

  /** For the check at start. It is named like an entry, so eviction removes one left behind. */
  trial(seed: string): string {
    return `${this.root}cas/_trial/${hashOf('sha256', Buffer.from(seed))}`
  }
}

/** Every byte but a letter, digit or hyphen becomes `_` and two hex digits. */
function escaped(namespace: string): string {
  return namespace.replace(/[^A-Za-z0-9-]/gu, (character) =>
    Buffer.from(character).toString('hex').replace(/../g, '_$&'),
  )
}
