import fs from 'node:fs'
import t from 'tap'
import { Layout } from '../../../dist/store/disk/format/layout.js'
import { SegmentLog } from '../../../dist/store/disk/writer/segment-log.js'
import { tempDir } from '../../support/data.js'

t.test('a segment that cannot be begun leaves no descriptor and no file', async (t) => {
  const layout = new Layout(tempDir())
  fs.mkdirSync(layout.segmentsDir, { recursive: true })
  const log = new SegmentLog(layout, 1, () => {})
  const descriptors = () => fs.readdirSync('/dev/fd').length
  const before = descriptors()
  const failing = t.capture(fs, 'fsyncSync', () => {
    throw new Error('EIO')
  })
  for (let count = 0; count < 5; count++) t.throws(() => log.append([Buffer.from('a')]), /EIO/)
  failing.restore()
  t.equal(descriptors(), before)
  t.same(fs.readdirSync(layout.segmentsDir), [])
  t.equal(String(fs.readFileSync(layout.segment(log.append([Buffer.from('b')]).file))), 'b')
  log.seal()
})
