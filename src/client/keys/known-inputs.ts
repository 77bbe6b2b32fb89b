import { statIfThere } from '../../system/if-there.js'
import { Uncacheable } from '../uncacheable.js'
import { isWithin, type Workspace } from '../workspace.js'
import { isSpecial } from './file-view.js'
import { describeInputs, type Inputs, projectFiles } from './inputs.js'
import type { Planning } from './plan.js'

/** Absolute paths without repeats. */
export function locateAll(files: readonly (string | undefined)[], workspace: Workspace): string[] {
  const located = files.flatMap((file) => (file === undefined ? [] : workspace.locate(file)))
  const special = located.find(isSpecial)
  if (special) throw new Uncacheable(`${special} is a device or a descriptor`)
  return [...new Set(located)]
}

export function locateOutputs(
  files: readonly (string | undefined)[],
  workspace: Workspace,
): string[] {
  const outputs = locateAll(files, workspace).sort()
  for (const file of outputs) {
    const stat = statIfThere(file)
    if (isWithin(file, workspace.cwd) || (stat && !stat.isFile() && !stat.isDirectory())) {
      throw new Uncacheable(
        `the output ${workspace.nameOf(file)} is a device, or holds the current folder`,
      )
    }
  }
  return outputs
}

/** The inputs that are known before a command runs. */
export class KnownInputs {
  readonly described: Inputs
  readonly #files: string[]

  /** `updated` are those that are meant to change, as ar updates its archive. */
  constructor(
    files: readonly string[],
    private readonly updated: readonly string[],
    private readonly outputs: readonly string[],
    private readonly planning: Planning,
  ) {
    this.#files = [...files, ...updated, ...projectFiles(planning.workspace)]
    this.described = this.#describe()
  }

  /** Throws if one is no longer as it was described, or any file that was hashed and is not exempt. */
  checkUnchanged(isExempt = (_: string) => false): void {
    const { hashes, workspace } = this.planning
    const isUpdated = (file: string): boolean => this.updated.some((one) => isWithin(one, file))
    const now = this.#describe()
    const changed =
      [...Object.keys(this.described), ...Object.keys(now)]
        .filter((name) => now[name] !== this.described[name])
        .map((name) => workspace.locate(name, workspace.root))
        .find((file) => !isUpdated(file)) ??
      hashes.firstChanged((file) => isUpdated(file) || isExempt(file))
    if (changed) throw new Uncacheable(`${workspace.nameOf(changed)} changed while it ran`)
  }

  #describe(): Inputs {
    const { workspace, local, hashes } = this.planning
    return describeInputs(this.#files, workspace, hashes, [...this.outputs, local.dir])
  }
}
