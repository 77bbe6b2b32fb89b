// Makes a clone runnable: installs dependencies when they are missing or stale, then builds.
import { execSync } from 'node:child_process'
import fs from 'node:fs'

/** An npm that runs this script hands down its own flags as variables, and these overrule them. */
const HERE_AND_WHOLE = [
  '--global=false',
  '--location=project',
  '--prefix=.',
  '--dry-run=false',
  '--package-lock-only=false',
  '--include=dev',
  '--include=optional',
]

const modifiedMs = (file) => fs.statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0

const installed = fs.existsSync('node_modules/typescript')
// npm writes the two lock files moments apart, in either order.
const stale = modifiedMs('package-lock.json') > modifiedMs('node_modules/.package-lock.json') + 5000
if (!installed || stale) {
  execSync(`npm ci --ignore-scripts ${HERE_AND_WHOLE.join(' ')}`, { stdio: ['ignore', 2, 2] })
}
await import('./build.js')
