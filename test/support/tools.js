import fs from 'node:fs'
import path from 'node:path'
import { ROOT } from './servers.js'

/** Where .ci/run puts the tools that come from npm and conda-forge. */
export const TOOLS_DIR = `${ROOT}.ci/tools`
const CONDA_BIN = `${TOOLS_DIR}/conda/bin`
/** A tool of .ci/install-conda-tools, by its path, so that no older one stands in for it. */
export const condaTool = (name) => `${CONDA_BIN}/${name}`
export const TOOL_PATH = `${CONDA_BIN}:${process.env.PATH}:/usr/sbin:${TOOLS_DIR}/bin`

export const isInstalled = (tool) =>
  TOOL_PATH.split(':').some((dir) => fs.existsSync(path.resolve(dir, tool)))

/** Test options that skip a test whose tools or paths are missing. Under CI, that is a failure. */
export function needs(...tools) {
  const missing = tools.filter((tool) => !isInstalled(tool))
  if (missing.length > 0 && process.env.CI) throw new Error(`not installed: ${missing.join(', ')}`)
  return { skip: missing.length > 0 && `needs ${missing.join(', ')}` }
}

export const WRITE_TOKEN = 'write-secret'
export const READ_TOKEN = 'read-secret'
export const TOKEN_ENV = { ARIA_CACHE_RW_TOKENS: WRITE_TOKEN, ARIA_CACHE_RO_TOKENS: READ_TOKEN }
