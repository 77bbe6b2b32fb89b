import { isWithin, type Workspace } from '../workspace.js'
import { FileHashes, statOf } from './file-hashes.js'
import { describeInputs } from './inputs.js'
import { keyOf } from './manifest.js'

/**
 * The outputs that a command may also read, as `sed -i` does: files that an argument names, and
 * what lies in an input folder. Their content is an input, unless the command made them from
 * nothing.
 */
export class EarlierOutputs {
  readonly #files: string[]

  constructor(
    private readonly command: readonly string[],
    outputs: readonly string[],
    inputs: readonly string[],
    named: readonly string[],
    private readonly workspace: Workspace,
  ) {
    const inInputs = outputs.filter((file) =>
      inputs.some((input) => input !== file && isWithin(input, file)),
    )
    const inOutputs = named.filter((file) => outputs.some((output) => isWithin(output, file)))
    this.#files = [...new Set([...inInputs, ...inOutputs])]
  }

  /** What they hold now, as left by this command. Undefined if there is no file in them. */
  fingerprint(): string | undefined {
    const present = this.#files.filter(statOf)
    const contents = describeInputs(present, this.workspace, new FileHashes())
    return Object.values(contents).some((kind) => kind !== 'folder')
      ? keyOf({ command: this.command, contents })
      : undefined
  }

  /**
   * Those that count as inputs. `madeBefore` is the fingerprint after the last run that had none.
   */
  asInputs(madeBefore: string | undefined): string[] {
    const now = this.fingerprint()
    return now === undefined || now === madeBefore ? [] : this.#files
  }
}
