// tap notices the plugin list in .taprc only after it has started a slow first run with the
// defaults.
import { execSync } from 'node:child_process'
import fs from 'node:fs'
import './ready.js'

const built = 'node_modules/@tapjs/test/test-built/dist/esm/index.js'
if (fs.readFileSync(built, 'utf8').includes('@tapjs/typescript')) {
  execSync('npx --no tap build', { stdio: ['ignore', 2, 2] })
}
