import { createRequire } from 'node:module'

/** Resolves to the filled part of `output`. A context takes one call at a time. */
export type FrameCall = (input: Buffer, output: Buffer) => Promise<Buffer>

export interface SystemZstd {
  /** Each makes a context, which is never freed. */
  compressor(level: number): FrameCall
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

  function frameCall(create: string, funcName: string, ...numbers: number[]): FrameCall {
    const context = load({
      library,
      funcName: create,
      retType: External,
      paramsType: [],
      paramsValue: [],
    })
    return async (input, output) => {
      const paramsValue = [context, output, output.length, input, input.length, ...numbers]
      const bytes: number = await load({
        library,
        funcName,
        retType: I64,
        paramsType: [External, U8Array, I64, U8Array, I64, ...numbers.map(() => I32)],
        paramsValue,
        runInNewThread: true,
      })
      // Naming the input here keeps the collector from it during the call.
      if (bytes < 0) throw new Error(`zstd error ${-bytes} for ${input.length} bytes`)
      return output.subarray(0, bytes)
    }
  }

  return {
    compressor: (level) => frameCall('ZSTD_createCCtx', 'ZSTD_compressCCtx', level),
    decompressor: () => frameCall('ZSTD_createDCtx', 'ZSTD_decompressDCtx'),
  }
}
