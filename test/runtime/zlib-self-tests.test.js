// A later Node may change zlib's private parts. Each case changes them as such a Node might.
import t from 'tap'
import { FRAME_BYTES } from '../../dist/content/frame.js'
import { rawFrame } from '../../dist/content/raw-frame.js'
import { isSoundDecoder, isSoundEngine } from '../../dist/content/zstd/self-tests.js'
import { zlibDecoder } from '../../dist/content/zstd/zlib-decoder.js'
import { zlibEngine } from '../../dist/content/zstd/zlib-engine.js'
import { isTransient } from '../../dist/runtime/buffers.js'
import { ZlibContext } from '../../dist/runtime/zlib-context.js'
import { text } from '../support/data.js'

const skip = !zlibDecoder() && "node:zlib's contexts are not in use"
const { step, run } = ZlibContext.prototype

const STEPS = {
  'a part is gone'() {
    throw new TypeError('writeSync is not a function')
  },
  'errors go unreported'(input, output) {
    try {
      return step.call(this, input, output)
    } catch {
      return { filled: output.subarray(0, -1), unreadBytes: 0 }
    }
  },
  'unread input goes unreported'(input, output) {
    return { ...step.call(this, input, output), unreadBytes: 0 }
  },
  'a context serves only once'(input, output) {
    if (this.isUsed) return { filled: output.subarray(0, 0), unreadBytes: input.length }
    this.isUsed = true
    return step.call(this, input, output)
  },
}

async function checkPublicCallsServe(t) {
  const engine = await zlibEngine('fast')
  const plain = text(FRAME_BYTES)
  const frame = await engine.compress(plain)
  t.notOk(isTransient(frame), 'no context made it')
  t.ok((await engine.decompress(frame, plain.length)).equals(plain))
}

for (const [change, changedStep] of Object.entries(STEPS)) {
  t.test(`no context is used if ${change}`, { skip }, async (t) => {
    t.capture(ZlibContext.prototype, 'step', changedStep)
    t.notOk(isSoundDecoder(zlibDecoder))
    await checkPublicCallsServe(t)
  })
}

t.test('no context is used if only the thread pool hides errors', { skip }, async (t) => {
  t.capture(ZlibContext.prototype, 'run', function (input, output) {
    return run.call(this, input, output).catch(() => output.subarray(0, -1))
  })
  await checkPublicCallsServe(t)
})

t.test('a decoder that is given junk after a frame fails', { skip }, async (t) => {
  const decoder = zlibDecoder()
  t.ok(decoder.step(rawFrame(text(10))).frameEnded)
  t.throws(() => decoder.step(Buffer.from('this is no frame')), { code: 'bad-request' })
  decoder.free()
})

t.test('an engine that never answers is given up', async (t) => {
  const timers = t.capture(globalThis, 'setTimeout', (done, _ms, value) => void done(value))
  const verdict = isSoundEngine({ decompress: () => new Promise(() => {}) })
  timers.restore()
  t.equal(await verdict, false)
})
