import path from 'node:path'
import { orUndefined } from '../../errors.js'
import { isSpecial, joinPath } from '../keys/file-view.js'
import { interpreterOf } from '../keys/tool.js'
import { Uncacheable } from '../uncacheable.js'
import { isWithin } from '../workspace.js'
import type { Places } from './places.js'
import type { Survey } from './survey.js'

/** `probed` tells a file's type and mode. `seen` tells its size and time too, so its content counts. */
export type Depth = 'probed' | 'seen' | 'read'
const DEPTHS: Depth[] = ['probed', 'seen', 'read']
const MAX_LINKS = 40

/** What the run has learnt of a path as it was before the run. */
export interface Look {
  depth: Depth
  /** Undefined if no call has shown that. */
  wasThere: boolean | undefined
  /** It was asked for its time. */
  isTimed: boolean
}

export interface Listing {
  /** The names that the run had made or removed by then. */
  except: string[]
  /** By name: strace's word for the type. */
  entries: Map<string, string>
  isWhole: boolean
}

/** What the run has put at a path. */
export interface Made {
  kind: 'file' | 'folder' | 'link' | 'gone'
  target?: string
  /** The run has not asked what was there. */
  isBlind?: boolean
  /** It may be the file or folder that was there, with its mode, and perhaps its content. */
  inherits?: boolean
  keepsContent?: boolean
  /** Its mode if nothing was there. */
  newMode?: number
  hasMode?: boolean
  hasTime?: boolean
  hasOwner?: boolean
  hasAttributes?: boolean
  /** It was opened under another name, which is taken to have been free. */
  isTakenForNew?: boolean
  /** A linker has written it, so it is no script. */
  isLinked?: boolean
  /** It has been run, by the `#!` line that it still has. */
  hasRun?: boolean
}

/**
 * What a run has learnt of the files as they were before it, and what it has changed. Paths are
 * without links. Undefined stands for one that is of no interest.
 */
export class Footprint {
  readonly looks = new Map<string, Look>()
  readonly listings = new Map<string, Listing>()
  readonly made = new Map<string, Made>()
  /** The names that were looked for in a folder of PATH. */
  readonly programs = new Set<string>()
  /** Paths outside the root that were reached from it with `..`. */
  readonly climbed = new Set<string>()
  /** By folder: the names in it that `made` has. */
  readonly #children = new Map<string, Set<string>>()
  readonly #folders = new Map<string, string | undefined>()

  constructor(
    readonly survey: Survey,
    readonly places: Places,
  ) {}

  /** Follows the links in an absolute path, as they were at this point of the run. */
  resolve(written: string, followsLast: boolean): string | undefined {
    const { places } = this
    const plain = places.withRealStart(written)
    const file = plain ? this.#resolve(plain, followsLast, 0) : undefined
    if (!file || places.isScratch(file)) return undefined
    if (plain.includes('/..') && isWithin(places.root, plain) && !isWithin(places.root, file))
      this.climbed.add(file)
    return file
  }

  searchFor(written: string): void {
    if (this.places.isOnPath(written)) this.programs.add(path.basename(written))
  }

  look(file: string | undefined, depth: Depth, wasThere?: boolean): void {
    if (!file) return
    const made = this.made.get(file)
    if (made?.keepsContent && depth === 'read') this.#note(file, 'read')
    else if (made?.inherits && depth === 'seen' && this.#isKept(file))
      this.#note(file, made.keepsContent ? 'seen' : 'probed')
    else if (made) return
    else if (!this.#isInNewFolder(file)) this.#note(file, depth, wasThere)
    else if (wasThere) throw this.#changedByAnother(file)
  }

  /** The kernel opens a program's interpreter, which no call shows. Returns the program. */
  run(written: string, cwd: string, depth = 0): string | undefined {
    const file = this.resolve(written, true)
    this.look(file, 'read', true)
    const made = file ? this.made.get(file) : undefined
    if (made && !made.isLinked) made.hasRun = true
    const interpreter = file && orUndefined(() => interpreterOf(file))
    if (interpreter && depth < MAX_LINKS) this.run(joinPath(cwd, interpreter), cwd, depth + 1)
    return file
  }

  list(
    dir: string | undefined,
    entries: readonly (readonly [string, string])[],
    isEnd: boolean,
  ): void {
    if (!dir) return
    const own = this.#children.get(dir)
    const others = entries.filter(([name]) => !own?.has(name))
    if (this.#isInNewFolder(`${dir}/*`)) {
      if (others[0]) throw this.#changedByAnother(joinPath(dir, others[0][0]))
      return
    }
    const listing = this.listings.get(dir) ?? {
      except: [...(own ?? [])],
      entries: new Map(),
      isWhole: false,
    }
    for (const [name, type] of others) listing.entries.set(name, type)
    listing.isWhole ||= isEnd
    this.listings.set(dir, listing)
  }

  /** For a change that has failed. */
  fail(file: string | undefined, wasThere: boolean | undefined, error: string): void {
    this.look(file, 'probed', wasThere)
    if (file && error === 'ENOENT') this.look(path.dirname(file), 'probed')
    if (error === 'ENOTEMPTY') this.list(file, [], false)
  }

  /** For something that can only be made where nothing is. */
  create(file: string | undefined, made: Made): void {
    if (!file) return
    if (this.#isKept(file)) this.look(file, 'probed', false)
    this.#put(file, made)
  }

  /** For writing. Without `newMode`, the file had to be there. */
  open(file: string, { isExclusive, newMode }: { isExclusive: boolean; newMode?: number }): void {
    this.#checkNotRun(file)
    const known = this.made.get(file)
    if (known && known.kind !== 'gone') return
    const isNew = known || this.looks.get(file)?.wasThere === false || this.#isInNewFolder(file)
    if (isExclusive || (isNew && newMode !== undefined)) this.create(file, { kind: 'file' })
    else if (newMode === undefined) this.alter(file, {})
    else
      this.#put(file, { kind: 'file', isBlind: true, inherits: true, keepsContent: true, newMode })
  }

  /** For something that is there. */
  alter(file: string | undefined, how: Partial<Made>): void {
    if (!file) return
    if (!this.made.has(file)) {
      if (this.#isKept(file)) this.look(file, 'probed', true)
      const kind = this.survey.stat(file)?.isDirectory() ? 'folder' : 'file'
      this.#put(file, { kind, inherits: true, keepsContent: kind === 'file' })
    }
    Object.assign(this.made.get(file) as Made, how)
  }

  link(from: string | undefined, to: string | undefined): void {
    this.look(from, 'read', true)
    this.create(to, { kind: 'file', hasTime: true })
  }

  remove(file: string | undefined, isFolder: boolean): void {
    if (!file) return
    if (this.#isKept(file)) {
      if (isFolder) this.list(file, [], true)
      if (this.made.get(file)?.isBlind) this.#note(file, 'probed')
      else this.look(file, 'probed', true)
    }
    this.#put(file, { kind: 'gone' })
  }

  move(from: string | undefined, to: string | undefined, isExclusive: boolean): void {
    if (from === to) return
    const own = from ? this.made.get(from) : { kind: 'file' as const }
    if (
      from &&
      (!own || (own.inherits && own.kind === 'folder')) &&
      [from, to].some((one) => one && this.#isKept(one))
    )
      throw new Uncacheable(`it moves ${this.places.show(from)}, which it has not made`)
    const {
      kind = 'file',
      target,
      inherits,
      keepsContent,
      ...rest
    }: Partial<Made> = own ?? { keepsContent: true }
    if (from && inherits && to && this.#isKept(to))
      this.#note(from, keepsContent ? 'read' : 'probed')
    const moved: Made = { ...rest, kind, target, isBlind: false }
    moved.isTakenForNew ||= inherits && !this.survey.isFrozen(from ?? '')
    if (to && !this.#isKept(to)) moved.keepsContent = keepsContent
    const inside = from ? this.#takeAllIn(from) : []
    this.remove(from, false)
    if (!to) return
    const earlier = this.made.get(to)
    if (isExclusive) this.look(to, 'probed', false)
    else if (kind === 'folder' && this.#isKept(to)) this.look(to, 'probed')
    else moved.isBlind = earlier ? earlier.isBlind : !this.#isInNewFolder(to)
    this.#put(to, moved)
    for (const [name, made] of inside) this.#put(to + name, made)
  }

  #resolve(written: string, followsLast: boolean, links: number): string | undefined {
    if (written === '') return '/'
    const slash = written.lastIndexOf('/')
    const [above, name] = [written.slice(0, slash), written.slice(slash + 1)]
    if (!this.#folders.has(above)) this.#folders.set(above, this.#resolve(above, true, links))
    const dir = this.#folders.get(above)
    if (!dir || name === '' || name === '.') return dir
    if (name === '..') {
      this.look(dir, 'probed')
      const isFolder = this.made.get(dir)?.kind === 'folder' || this.survey.stat(dir)?.isDirectory()
      return isFolder ? path.dirname(dir) : dir
    }
    const file = joinPath(dir, name)
    if (isSpecial(`${file}/`) && file !== '/dev') return undefined
    const target = followsLast && links < MAX_LINKS ? this.#targetOf(file) : undefined
    if (target === undefined) return file
    this.look(file, 'probed', true)
    return this.#resolve(this.places.withRealStart(joinPath(dir, target)), true, links + 1)
  }

  /** Whether a change to it would have to be replayed. */
  #isKept(file: string): boolean {
    return isWithin(this.places.root, file) || this.survey.isFrozen(file)
  }

  #targetOf(file: string): string | undefined {
    const made = this.made.get(file)
    return made || this.#isInNewFolder(file) ? made?.target : this.survey.targetOf(file)
  }

  /** Whether a folder above it was made or removed by the run, so that nothing older is in it. */
  #isInNewFolder(file: string): boolean {
    for (let at = file.lastIndexOf('/'); at > 0; at = file.lastIndexOf('/', at - 1)) {
      const made = this.made.get(file.slice(0, at))
      if (made && !made.inherits) return true
    }
    return false
  }

  #note(file: string, depth: Depth, wasThere?: boolean): void {
    const look = this.looks.get(file) ?? { depth, wasThere, isTimed: false }
    look.wasThere ??= wasThere
    if (wasThere !== undefined && wasThere !== look.wasThere) throw this.#changedByAnother(file)
    if (DEPTHS.indexOf(depth) > DEPTHS.indexOf(look.depth)) look.depth = depth
    look.isTimed ||= depth === 'seen'
    this.looks.set(file, look)
  }

  #put(file: string, made: Made): void {
    this.#checkNotRun(file)
    const dir = path.dirname(file)
    if (this.#isKept(file)) this.look(dir, 'probed')
    if (made.kind !== 'file') this.#folders.clear()
    this.#children.set(dir, (this.#children.get(dir) ?? new Set()).add(path.basename(file)))
    this.made.set(file, made)
  }

  /** Removes what was made in a folder. Returns that, each by its path from there. */
  #takeAllIn(dir: string): [string, Made][] {
    const names = [...(this.#children.get(dir) ?? [])]
    return names.flatMap((name) => {
      const made = this.made.get(`${dir}/${name}`) as Made
      this.#checkNotRun(`${dir}/${name}`)
      const inside = this.#takeAllIn(`${dir}/${name}`)
      this.made.set(`${dir}/${name}`, { kind: 'gone' })
      const all: [string, Made][] = [['', made], ...inside]
      return made.kind === 'gone'
        ? []
        : all.map(([below, one]): [string, Made] => [`/${name}${below}`, one])
    })
  }

  #checkNotRun(file: string): void {
    if (this.made.get(file)?.hasRun)
      throw new Uncacheable(
        `it makes and runs ${this.places.show(file)}, whose #! line is lost when it then changes`,
      )
  }

  #changedByAnother(file: string): Uncacheable {
    return new Uncacheable(`${this.places.show(file)} changed while it ran`)
  }
}
