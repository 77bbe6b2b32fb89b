import os from 'node:os'
import { orUndefined } from '../errors.js'

/** The user's home folder. A container's user may have none, and then it is the current folder. */
export function homeDir(): string {
  return orUndefined(os.homedir) ?? process.cwd()
}
