/** Turns a run's footprint into the questions for its key and the changes for its result. */

import type fs from 'node:fs'
import path from 'node:path'
import { CLOCK_TICK_MS, lstatOf, stampOf } from '../keys/file-hashes.js'
import { joinPath } from '../keys/file-view.js'
import type { Planning } from '../keys/plan.js'
import { PLACES } from '../keys/variables.js'
import { Uncacheable } from '../uncacheable.js'
import { isWithin } from '../workspace.js'
import type { Footprint, Listing, Look, Made } from './footprint.js'
import { realPathOf } from './places.js'
import type { Questions } from './questions.js'
import { typeOf } from './survey.js'

/** Each method throws if the run was not fully seen, or cannot be replayed. */
export class Account {
  /** By path: what a hit has to leave. */
  readonly changes = new Map<string, Made>()
  /** The folders outside the root below which the run has written. */
  readonly #workedIn = new Set<string>()
  /** All that the run has changed, and the folders above that. */
  readonly #disturbed = new Set<string>()

  constructor(
    private readonly footprint: Footprint,
    private readonly outputs: readonly string[],
    private readonly startMs: number,
    private readonly planning: Planning,
  ) {
    for (const [file, made] of footprint.made) this.#takeChange(file, made)
  }

  /** For a file that the command has declared as an input once it had run. */
  addInput(file: string): void {
    this.footprint.look(this.footprint.resolve(file, true), 'seen')
  }

  questions(): Questions {
    const { footprint, outputs } = this
    const { survey, places } = footprint
    const names = { read: new Set<string>(), seen: new Set<string>(), probed: new Set<string>() }
    const [above, outside] = [new Set<string>(), [] as string[]]
    let asksTimes = false
    // An output that the run has left alone must be there for a hit too.
    for (const file of outputs) if (!footprint.made.has(file)) footprint.look(file, 'probed')
    for (const [file, look] of footprint.looks) {
      const depth = this.#settle(file, look)
      if (!depth) continue
      for (const name of places.namesOf(file, footprint.climbed.has(file))) names[depth].add(name)
      // Whoever has opened a file can ask for its time, which the trace does not show.
      asksTimes ||= survey.isFrozen(file) && depth !== 'probed'
      if (isWithin(places.root, file)) continue
      outside.push(file)
      const dir = places.ancestors.find((one) => isWithin(one, file)) ?? '/'
      const [step = ''] = path.relative(dir, file).split('/')
      if (!places.isOnPath(file) && !survey.stat(joinPath(dir, step))) above.add(step)
    }
    const listed = [...footprint.listings].flatMap(([dir, listing]) => {
      this.#settleListing(dir, listing)
      return places
        .namesOf(dir, isWithin(dir, places.root))
        .map((name) => [name, ...listing.except.sort()])
    })
    return {
      read: [...names.read].sort(),
      seen: [...names.seen].sort(),
      probed: [...names.probed].sort(),
      listed: listed.sort(),
      programs: [...footprint.programs].sort(),
      above: [...above].sort(),
      variables: this.#variablesLeadingTo(outside),
      conditions: asksTimes ? ['times'] : [],
    }
  }

  #takeChange(file: string, made: Made): void {
    const { footprint, outputs } = this
    const { survey, places } = footprint
    const [isOutput, isInRoot] = [survey.isFrozen(file), isWithin(places.root, file)]
    for (let one = file; !this.#disturbed.has(one); one = path.dirname(one))
      this.#disturbed.add(one)
    const now = made.keepsContent ? lstatOf(file) : undefined
    if (now && made.inherits && this.#hasHeldStill(file, now)) {
      // It was opened for writing, and not written.
      if (isOutput || isInRoot) footprint.look(file, 'read')
      footprint.made.delete(file)
    } else if (
      isOutput ||
      (made.kind === 'folder' && !made.inherits && outputs.some((one) => isWithin(file, one)))
    ) {
      if (made.keepsContent) footprint.look(file, 'read')
      this.changes.set(file, made)
    } else if (!isInRoot) {
      for (let dir = path.dirname(file); !this.#workedIn.has(dir); dir = path.dirname(dir))
        this.#workedIn.add(dir)
    } else if (made.kind !== 'gone' || footprint.looks.get(file)?.wasThere) {
      throw new Uncacheable(
        `it ${made.kind === 'gone' ? 'removes' : 'writes'} ${places.show(file)}, which is no declared output`,
      )
    }
  }

  /** Puts the path's earlier state into the survey. Returns how much of that counts, if any. */
  #settle(file: string, { depth, wasThere, isTimed }: Look): Look['depth'] | undefined {
    const { survey, places } = this.footprint
    const made = this.footprint.made.get(file)
    if (isWithin(file, places.root)) return undefined
    const changed = () => new Uncacheable(`${places.show(file)} changed while it ran`)
    const stat = survey.stat(file)
    if (this.#isIncidentalFolder(file, made, stat)) return undefined
    if (survey.isFrozen(file)) {
      if (wasThere !== undefined && wasThere !== (stat !== undefined)) throw changed()
      if (!made && stat && !stat.isDirectory() && stampOf(stat) !== stampOf(lstatOf(file)))
        throw changed()
    } else if (
      wasThere === false ||
      (made &&
        wasThere === undefined &&
        (!stat || stat.birthtimeMs >= this.startMs - CLOCK_TICK_MS))
    ) {
      // Only the file's own birth time shows that `>>` found nothing there.
      if (wasThere === undefined && depth !== 'probed' && !made?.inherits)
        throw new Uncacheable(
          `it adds to ${places.show(file)} and then removes or replaces it, so what that held is unknown`,
        )
      survey.assumeAbsent(file)
      return 'probed'
    } else if (made) {
      // A link's earlier target is lost, and paths through it were resolved by the new one.
      if (depth !== 'probed' || !stat || stat.isSymbolicLink()) throw changed()
      return 'probed'
    } else {
      const hasContent = stat?.isSymbolicLink() || (stat?.isFile() && depth !== 'probed')
      if (stat ? hasContent && !this.#hasHeldStill(file, stat) : wasThere) throw changed()
    }
    if (stat?.isFile()) return depth === 'read' && !survey.hash(file) ? 'seen' : depth
    // make compares a folder's time like a file's.
    const isOwn = isWithin(places.root, file) || survey.isFrozen(file)
    if (stat?.isDirectory() && isTimed && isOwn && !this.#disturbed.has(file)) return 'seen'
    if (
      depth === 'read' &&
      stat &&
      !stat.isDirectory() &&
      !this.planning.caller.env.MAKEFLAGS?.includes(file)
    )
      throw new Uncacheable(`it reads ${places.show(file)}, which is a pipe or a device`)
    return 'probed'
  }

  /** Outside the root: one that the run writes below, and so has made if need be, or a shell's last folder. */
  #isIncidentalFolder(file: string, made: Made | undefined, stat: fs.Stats | undefined): boolean {
    const { places, survey } = this.footprint
    if (isWithin(places.root, file) || survey.isFrozen(file)) return false
    const isFolder = made ? made.kind === 'folder' : stat?.isDirectory() === true
    return (
      isFolder &&
      (made !== undefined || this.#workedIn.has(file) || file === this.planning.caller.env.OLDPWD)
    )
  }

  #settleListing(dir: string, { entries, isWhole }: Listing): void {
    const { survey, places } = this.footprint
    if (survey.isFrozen(dir) && !isWhole) return
    const now = lstatOf(dir)
    if (!isWhole && now && this.#hasHeldStill(dir, now)) return
    if (!isWhole) throw new Uncacheable(`${places.show(dir)} changed while it ran`)
    const typed = [...entries].map(([name, type]): [string, string] => [
      name,
      /^(?:REG|DIR|LNK)$/.test(type) ? type : typeOf(survey.stat(joinPath(dir, name))),
    ])
    survey.assumeEntries(dir, new Map(typed))
  }

  /** Those that are not keyed by their names, and by which the run may have found a file. */
  #variablesLeadingTo(files: readonly string[]): string[] {
    const { root, home = '', hasDistinctHome } = this.footprint.places
    const leading = Object.entries({ TMPDIR: '/tmp', ...this.planning.caller.env }).filter(
      ([name, value = '']) => {
        if (!PLACES.test(name) || /^(?:PATH|HOME|_)$/.test(name) || !value.startsWith('/'))
          return false
        const dir = realPathOf(path.resolve(value))
        return (
          !isWithin(dir, root) &&
          !isWithin(dir, home) &&
          files.some((file) => file !== dir && isWithin(dir, file))
        )
      },
    )
    return [...leading.map(([name]) => name), ...(hasDistinctHome ? [] : ['HOME'])]
  }

  #hasHeldStill(file: string, stat: fs.Stats): boolean {
    const { survey } = this.footprint
    if (survey.isFrozen(file) && stampOf(survey.stat(file)) !== stampOf(stat)) return false
    return this.planning.hashes.heldStillSince(this.startMs, stat, () => survey.hash(file))
  }
}
