import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import fs from 'node:fs'
import { pathToFileURL } from 'node:url'
import t from 'tap'
import { Layout } from '../../../dist/store/disk/format/layout.js'
import { indexIsSound } from '../../../dist/store/disk/repair/index-health.js'
import { tempDir, writeFiles } from '../../support/data.js'
import { keyOf, openDisk } from '../../support/stores.js'

const DIST = new URL('../../../dist', import.meta.url)
const MODULES = new URL('../../../node_modules', import.meta.url).pathname

t.test('a probe that cannot load says nothing about the index', async (t) => {
  const store = await openDisk(t)
  await store.put(keyOf(0), Buffer.from('kept'))
  await store.close()
  const layout = new Layout(store.dir)

  // A copy with no node_modules above it, as under a package manager that has a resolver instead.
  const copy = tempDir()
  fs.cpSync(DIST, `${copy}/dist`, { recursive: true })
  writeFiles(copy, {
    'package.json': '{ "type": "module" }',
    'resolver.cjs': `module.constructor.prototype.require = function (name) {
      return module.constructor._load(name, name === 'lmdb' ? { paths: ['${MODULES}'] } : this)
    }`,
  })
  const copied = await import(pathToFileURL(`${copy}/dist/store/disk/repair/index-health.js`))
  await t.rejects(copied.indexIsSound(layout, 'whole'), /cannot check the index/)

  process.env.NODE_OPTIONS = `--require ${copy}/resolver.cjs`
  t.teardown(() => delete process.env.NODE_OPTIONS)
  t.equal(await copied.indexIsSound(layout, 'whole'), true)
})

t.test('nor does one that is killed once, as for lack of memory', async (t) => {
  const store = await openDisk(t)
  await store.close()
  const soundAfter = async (kills) => {
    const kill = ({ process: probe }) =>
      probe.once('spawn', () => kills-- > 0 && probe.kill('SIGKILL'))
    subscribe('child_process', kill)
    return indexIsSound(new Layout(store.dir), 'whole').finally(() =>
      unsubscribe('child_process', kill),
    )
  }
  t.equal(await soundAfter(1), true)
  t.equal(await soundAfter(2), false)
})
