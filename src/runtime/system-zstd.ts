import { createRequire } from 'node:module'

/** Resolves to the filled part of `output`. A context takes one call at a time. */
export type FrameCall = (input: Buffer, output: Buffer) => Promise<Buffer>

export interface SystemZstd {
  /** Each makes a context, which is never freed. */
  compressor(parameters: readonly (readonly [name: number, value: number])[]): FrameCall
  decompressor(): FrameCall
}

/**
 * The system's libzstd, called in the thread pool with the caller's buffers. Nearly every Linux has
 * it, since package managers need it. It throws where there is none.
 */
export function openSystemZstd(): SystemZstd {
  const { open, load, DataType } = createRequire(import.meta.url)('ffi-rs')
  const { External, I32, I64, U8Array } = DataType
  const library = 'zstd'
  open({ library, path: 'libzstd.so.1' })

  const newContext = (funcName: string): unknown =>
    load({ library, funcName, retType: External, paramsType: [], paramsValue: [] })

  function frameCall(funcName: string, context: unknown): FrameCall {
    return async (input, output) => {
      const bytes: number = await load({
        library,
        funcName,
        retType: I64,
        paramsType: [External, U8Array, I64, U8Array, I64],
        paramsValue: [context, output, output.length, input, input.length],
        runInNewThread: true,
      })
      // Naming the input here keeps the collector from it during the call.
      if (bytes < 0) throw new Error(`zstd error ${-bytes} for ${input.length} bytes`)
      return output.subarray(0, bytes)
    }
  }

  return {
    compressor(parameters) {
      const context = newContext('ZSTD_createCCtx')
      const setting = { library, funcName: 'ZSTD_CCtx_setParameter', retType: I64 }
      for (const pair of parameters)
        load({ ...setting, paramsType: [External, I32, I32], paramsValue: [context, ...pair] })
      return frameCall('ZSTD_compress2', context)
    },
    decompressor: () => frameCall('ZSTD_decompressDCtx', newContext('ZSTD_createDCtx')),
  }
}
