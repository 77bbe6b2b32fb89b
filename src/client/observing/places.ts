import fs from 'node:fs'
import path from 'node:path'
import { orUndefined } from '../../errors.js'
import type { Variables } from '../caller.js'
import { searchPathOf } from '../keys/tool.js'
import { isWithin, type Workspace } from '../workspace.js'

/** The JVM's counters, which are there whatever TMPDIR says. */
const JVM_COUNTERS = '/tmp/hsperfdata_'

/**
 * Caches and logs that a toolchain reads back, and that decide no result. Go reads each source in
 * order to look it up in its cache, so the sources are in the key all the same.
 */
function scratchPlaces({ HOME = '', ...env }: Variables): string[] {
  const places = [
    env.GOCACHE || `${env.XDG_CACHE_HOME || `${HOME}/.cache`}/go-build`,
    `${env.XDG_CONFIG_HOME || `${HOME}/.config`}/go/telemetry`,
    `${HOME}/.npm/_logs`,
    `${HOME}/.npm/_update-notifier-last-checked`,
    `${env.TMPDIR || '/tmp'}/node-compile-cache`,
  ]
  return places.filter((place) => place.startsWith('/')).map(realPathOf)
}

export function realPathOf(file: string): string {
  const real = orUndefined(() => fs.realpathSync.native(file))
  return real ?? path.join(realPathOf(path.dirname(file)), path.basename(file))
}

/** Names paths so that they mean the same to another user, with another home and checkout. */
export class Places {
  readonly root: string
  readonly home: string | undefined
  /** The folders of PATH. */
  readonly searched: readonly string[]
  readonly #rootPrefix: string
  #scratch: string[] | undefined

  constructor(
    private readonly workspace: Workspace,
    private readonly env: Variables,
  ) {
    this.root = workspace.root
    this.#rootPrefix = this.root.replace(/\/?$/, '/')
    this.home = env.HOME?.startsWith('/') ? realPathOf(path.resolve(env.HOME)) : undefined
    this.searched = [...new Set(searchPathOf(env).map((dir) => path.resolve(workspace.cwd, dir)))]
  }

  /** Otherwise no path shows whether it was reached from HOME. */
  get hasDistinctHome(): boolean {
    return this.home !== undefined && this.home !== '/' && this.home !== this.root
  }

  /** The folders above the root, from the nearest. */
  get ancestors(): string[] {
    const names = this.root.split('/').slice(1).filter(Boolean)
    return names.map((_, at) => `/${names.slice(0, -at - 1).join('/')}`)
  }

  /** The links that lead to the root or the home are of one machine alone. */
  withRealStart(written: string): string {
    const { workspace, env, root, home } = this
    const spelling = workspace.spellings.find((one) => one !== root && isWithin(one, written))
    if (spelling && realPathOf(spelling) === root) return root + written.slice(spelling.length)
    const isInHome = home && env.HOME && env.HOME !== home && isWithin(env.HOME, written)
    return isInHome ? `${home}/${written.slice(env.HOME?.length)}` : written
  }

  isOnPath(written: string): boolean {
    return this.searched.includes(path.normalize(path.dirname(written)))
  }

  isScratch(file: string): boolean {
    this.#scratch ??= scratchPlaces(this.env)
    const isMeant =
      file.startsWith(JVM_COUNTERS) || this.#scratch.some((dir) => isWithin(dir, file))
    return isMeant && !isWithin(this.root, file)
  }

  /**
   * Each name by which another user's run might reach the path: from the root, from `~`, or from
   * `/`. A program can work out a path beside the root from its own folder, so that has two.
   */
  namesOf(file: string, wasClimbedTo = false): string[] {
    const { root, home = '' } = this
    const isInHome = this.hasDistinctHome && isWithin(home, file)
    const fromHome = `~${file.slice(home.length)}`
    if (isWithin(root, file)) {
      const name = this.workspace.nameOf(file).replace(/^~/, './~')
      return isInHome && isWithin(root, home) ? [fromHome, name] : [name]
    }
    const isInstalled =
      (isInHome && (!isWithin(home, root) || fromHome.startsWith('~/.'))) ||
      this.searched.some((dir) =>
        [dir, path.dirname(dir)].some((one) => isWithin(one, file) && !isWithin(one, root)),
      )
    const isNear = file.split('/')[1] === root.split('/')[1] && !isInstalled
    return [
      isInHome ? fromHome : file,
      ...(isNear || wasClimbedTo ? [path.relative(root, file)] : []),
    ]
  }

  show(file: string): string {
    return this.namesOf(file)[0] as string
  }

  /** Undefined for a name in the home of a user who has none. */
  locate(name: string): string | undefined {
    if (name[0] === '/') return name
    if (name[0] === '~') return this.home && this.home + name.slice(1)
    return name[0] === '.' ? path.resolve(this.root, name) : this.#rootPrefix + name
  }
}
