// What docs/upstream.md promises of a chain of caches, without any of the way in which it is done.
// Where the promise leaves room, as during an outage, a read has several right answers.

/** What each token of a link may do at the upstream. */
export const LINKS = {
  'link-admin': { scopes: ['read', 'write', 'admin'] },
  'link-writer': { scopes: ['read', 'write'] },
  'link-reader': { scopes: ['read'] },
  'link-main': { scopes: ['read', 'write'], namespaces: ['main'] },
  revoked: { scopes: [] },
}

const may = (token, scope, namespace) =>
  LINKS[token].scopes.includes(scope) && (LINKS[token].namespaces?.includes(namespace) ?? true)

const covers = (removal, write) => write.time < removal.time && removal.selects(write)

export class ModelServer {
  /** By path: writes that only it has, each with the upstream that it is `dueTo`, if any. */
  own = new Map()
  /** Writes that it may have a copy of, or has sent. Each is with the upstream that it then had. */
  held = new Map()
  /** Writes that it may serve whatever its upstream has. */
  loose = new Set()
  written = new Set()
  removals = []
  toPassOn = []
  isLinkUp = true
  /** `upstream`, `token` and `write`. The last server has none. */
  link = undefined
  /** The link as it was when the upstream last answered. */
  lastHeard = undefined

  constructor(allRemovals) {
    this.allRemovals = allRemovals
  }

  get isConnected() {
    return this.link !== undefined && this.isLinkUp && this.link.token !== 'revoked'
  }

  get #knowsRights() {
    const { lastHeard, link } = this
    return lastHeard?.upstream === link.upstream && lastHeard.token === link.token
  }

  write(write) {
    const { link } = this
    const isBarred =
      link &&
      this.#knowsRights &&
      link.token !== 'revoked' &&
      !may(link.token, 'write', write.namespace)
    this.#forget(({ path }) => path === write.path)
    this.own.set(write.path, { write, dueTo: link?.write && !isBarred ? link.upstream : undefined })
    this.written.add(write)
  }

  remove(removal) {
    this.removals.push(removal)
    this.#forget((write) => covers(removal, write))
    if (this.link?.write) this.toPassOn.push({ removal, to: this.link.upstream })
  }

  /** Takes one round of steps with its upstream. */
  catchUp() {
    const { link } = this
    if (link && this.isLinkUp) this.lastHeard = link
    if (!this.isConnected) return
    const { upstream, token } = link
    for (const removal of upstream.removals) this.#follow(removal)
    if (link.write) {
      for (const { removal } of this.toPassOn.filter(({ to }) => to === upstream)) {
        const isAllowed =
          may(token, 'admin') || (removal.isOneKey && may(token, 'write', removal.namespace))
        if (isAllowed) upstream.remove(removal)
      }
      this.toPassOn = this.toPassOn.filter(({ to }) => to !== upstream)
    }
    for (const entry of [...this.own.values()])
      if (entry.dueTo && (link.write || entry.dueTo !== upstream)) this.#deliver(entry)
  }

  /** The writes that a read of this path may give. Undefined stands for a miss. */
  answersFor({ path, namespace, kind }) {
    const own = this.own.get(path)
    if (own) return [own.write]
    const { link } = this
    const isIt = (write) => write.path === path
    const loose = [...this.loose].filter(isIt)
    if (!link) return [undefined, ...loose]
    const isRefused = this.#knowsRights && !may(link.token, 'read', namespace)
    const held = [...this.held].filter(([write]) => isIt(write))
    const fromOthers = held
      .filter(([, upstreams]) => [...upstreams].some((one) => one !== link.upstream))
      .map(([write]) => write)
    const servable = held
      .map(([write]) => write)
      .filter((write) => !isRefused || this.written.has(write))
    if (!this.isConnected || isRefused) return [undefined, ...loose, ...fromOthers, ...servable]

    const theirs = link.upstream.answersFor({ path, namespace, kind }).flatMap((write) => {
      // Another upstream's removal keeps it from being fetched, but does not take a copy away.
      const isHeld = this.held.get(write)?.has(link.upstream)
      if (!write || (!isHeld && this.removals.some((one) => covers(one, write)))) return [undefined]
      this.#hold(write)
      return this.allRemovals.some((one) => covers(one, write)) ? [write, undefined] : [write]
    })
    // A blob is not asked about again: only a removal ends it.
    return [...theirs, ...loose, ...fromOthers, ...(kind === 'cas' ? servable : [])]
  }

  #hold(write) {
    this.held.set(write, new Set([...(this.held.get(write) ?? []), this.link.upstream]))
  }

  #follow(removal) {
    const { upstream, token } = this.link
    if (removal.namespace !== undefined && !may(token, 'read', removal.namespace)) return
    if (this.removals.includes(removal)) return
    this.removals.push(removal)
    for (const [write, upstreams] of this.held)
      if (covers(removal, write) && upstreams.delete(upstream) && upstreams.size === 0)
        this.held.delete(write)
    for (const [path, { write, dueTo }] of this.own)
      if (dueTo === upstream && covers(removal, write)) this.own.delete(path)
  }

  #deliver(entry) {
    const { write, dueTo } = entry
    const { upstream, token } = this.link
    entry.dueTo = undefined
    if (dueTo !== upstream || !may(token, 'write', write.namespace)) return
    this.own.delete(write.path)
    if (upstream.removals.some((one) => covers(one, write))) return
    this.#hold(write)
    upstream.#receive(write)
  }

  #receive(write) {
    const isNewer = (other) => other?.path === write.path && other.time > write.time
    if (isNewer(this.own.get(write.path)?.write)) return
    // Whether it has a newer one at hand depends on what was read.
    if (![...this.held.keys(), ...this.loose].some(isNewer)) return this.write(write)
    for (let server = this; server; server = server.link?.upstream) server.loose.add(write)
  }

  #forget(isGone) {
    for (const [path, { write }] of this.own) if (isGone(write)) this.own.delete(path)
    for (const some of [this.held, this.loose])
      for (const write of some.keys()) if (isGone(write)) some.delete(write)
  }
}
