// What npm runs before it packs this package, or installs it from a folder or a git URL.
import fs from 'node:fs'
import path from 'node:path'
import './ready.js'

// For a git URL, npm first runs `npm install` in a temporary clone, and that inherits --global. So
// it puts a link to the clone where the package is about to be unpacked, and the clone is then
// deleted. It also deletes the dependencies that are there by then. That is why package.json bundles
// one: npm unpacks a package that has a bundle before any of its dependencies.
const { _PACOTE_NO_PREPARE_: isTemporaryClone, npm_config_global_prefix: prefix } = process.env
if (isTemporaryClone && prefix) {
  const modules = process.platform === 'win32' ? 'node_modules' : 'lib/node_modules'
  const installed = path.join(prefix, modules, process.env.npm_package_name)
  if (fs.existsSync(installed) && fs.realpathSync(installed) === fs.realpathSync('.')) {
    fs.unlinkSync(installed)
    fs.mkdirSync(installed)
  }
}
