import { createRequire } from 'node:module'
import path from 'node:path'

const require = createRequire(import.meta.url)
// By way of the package's name, since this code also runs from bundles in other folders.
const manifest = require.resolve('aria-cache/package.json')

export const PACKAGE_DIR = path.dirname(manifest)
export const VERSION: string = require(manifest).version
