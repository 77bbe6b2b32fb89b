// A shortcut that fails its own trial goes unnoticed, except here.

import { execSync } from 'node:child_process'
import fs from 'node:fs'
import os from 'node:os'
import v8 from 'node:v8'
import zlib from 'node:zlib'
import t from 'tap'
import { FRAME_BYTES, SHORT_FRAME_BYTES } from '../../dist/content/frame.js'
import { zlibDecoder } from '../../dist/content/zstd/zlib-decoder.js'
import { borrow, free, isTransient, recycle } from '../../dist/runtime/buffers.js'
import { FIRST_FAULT_ONLY } from '../../dist/runtime/first-fault.js'
import { limitHeapGrowth } from '../../dist/runtime/heap-growth.js'
import { trimMalloc } from '../../dist/runtime/memory-return.js'
import { lowerPoolPriority } from '../../dist/runtime/pool-priority.js'
import { mayTake } from '../../dist/runtime/shortcuts.js'
import { text } from '../support/data.js'
import { codec } from '../support/stores.js'

const hasZlibZstd = 'zstdCompress' in zlib
const isLinux = process.platform === 'linux'
const hasSystemZstd = isLinux && execSync('/sbin/ldconfig -p').includes('libzstd.so.1')

t.test('each is in use unless it is turned off', async (t) => {
  const memory = new ArrayBuffer(100)
  free(memory)
  t.equal(memory.byteLength === 0, mayTake('early-free'))
  t.equal(FIRST_FAULT_ONLY !== undefined, mayTake('first-fault'))
  t.equal(zlibDecoder() !== undefined, hasZlibZstd && mayTake('zlib-decoder'))
  const isPooled = isTransient(await codec.compress(text(FRAME_BYTES)))
  const hasOwnBuffers = hasZlibZstd
    ? mayTake('zlib-contexts')
    : hasSystemZstd && mayTake('system-zstd')
  t.equal(isPooled, hasOwnBuffers && mayTake('buffer-pool'))

  const flags = v8.cachedDataVersionTag()
  limitHeapGrowth()
  t.equal(v8.cachedDataVersionTag() !== flags, mayTake('heap-flags'))

  const isGlibc = process.report.getReport().header.glibcVersionRuntime !== undefined
  t.equal(trimMalloc(), isGlibc)
})

t.test('frames are pooled, and in tests a recycled one is overwritten', async (t) => {
  for (const bytes of [SHORT_FRAME_BYTES, FRAME_BYTES + 2000]) {
    const frame = borrow(bytes).fill(1)
    recycle(frame)
    t.equal(frame.includes(1), !mayTake('buffer-pool'))
    t.equal(borrow(bytes).buffer === frame.buffer, mayTake('buffer-pool'))
  }
})

t.test('the pool, and no other thread, gets a lower priority', { skip: !isLinux }, async (t) => {
  const usual = os.getPriority()
  await lowerPoolPriority()
  const lower = fs.readdirSync('/proc/self/task').filter((id) => os.getPriority(Number(id)) > usual)
  t.equal(lower.length, mayTake('pool-priority') && usual < 19 ? 4 : 0)
  t.equal(os.getPriority(), usual)
})
