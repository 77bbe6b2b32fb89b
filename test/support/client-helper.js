// Projects that have the client's helper process to themselves.

import fs from 'node:fs'
import { LAUNCHER, project } from './client.js'
import { tempDir } from './data.js'

export const COPY = '--output out sh -c cat<in>out'
export const withHelper = (env, launcher = LAUNCHER) =>
  project({ in: 'text' }, { XDG_RUNTIME_DIR: tempDir(), ...env }, [launcher])
export const isRunning = (pid) =>
  fs.existsSync(`/proc/${pid}`) && !/zombie/.test(fs.readFileSync(`/proc/${pid}/status`))
