/** Reads an origin's answer as Bazel's own downloader would. */
import type { Answer } from '../../../net/answer.js'
import { isPassing, NetFailure } from '../../../net/failure.js'
import type { Headers } from '../asset-name.js'

const MAX_RESUMES = 3

export interface Download {
  url: URL
  headers: Headers
  /** A checksum will tell whether the content is right, whatever the origin has said of it. */
  isVerified: boolean
  signal: AbortSignal
}

/** It must be closed. */
export interface Source {
  /** As the origin sends them. */
  chunks: AsyncIterable<Buffer>
  bytes: number | undefined
  /** The origin says that it has compressed them, and the URL does not name a gzip file. */
  isGzipped: boolean
  close(): void
}

/** `url` is the one that answered. `ask` asks again, with further headers. */
export function sourceOf(
  download: Download,
  first: Answer,
  url: URL,
  ask: (more: Headers) => Promise<Answer>,
): Source {
  const { headers } = first
  const { 'content-encoding': coding = '', 'content-length': length } = headers
  let [answer, isClosed] = [first, false]
  const close = (): void => {
    isClosed = true
    answer.stream.destroy()
  }
  const doubt = download.isVerified ? undefined : doubtAbout(first)
  if (doubt) {
    close()
    throw new Error(`${doubt}, so it needs a checksum`)
  }

  // Without a checksum, only a strong ETag shows that the rest is of the same file.
  const isResumable =
    /\bbytes\b/.test(headers['accept-ranges'] ?? '') &&
    !download.headers.range &&
    (download.isVerified || headers.etag?.startsWith('"'))
  async function* chunks(): AsyncGenerator<Buffer> {
    let total = length
    for (let bytes = 0, resumes = 0; ; resumes++) {
      try {
        for await (const chunk of answer.chunks()) {
          bytes += chunk.length
          yield chunk
        }
        if (total === undefined || resumes === 0 || bytes === Number(total)) return
        throw new NetFailure('passing', 'its parts do not add up to its length')
      } catch (error) {
        if (!isResumable || resumes === MAX_RESUMES || isClosed || download.signal.aborted)
          throw error
        // An origin that refuses the rest may still give the whole.
        answer = await ask({ range: `bytes=${bytes}-` }).catch((refusal) =>
          Promise.reject(isPassing(refusal) ? refusal : error),
        )
        if (isClosed) close()
        const { 'content-range': range = '', 'content-encoding': again = '', etag } = answer.headers
        // An origin may send less than the rest.
        total ??= /\/(\d+)$/.exec(range)?.[1]
        const isSame =
          again === coding &&
          (download.isVerified || (etag === headers.etag && total && !doubtAbout(answer)))
        if (!range.startsWith(`bytes ${bytes}-`) || !isSame) throw error
      }
    }
  }

  // Some servers call a gzip file's own compression a coding, and that is not to be undone.
  const isGzipFile = [download.url, url].some(({ pathname }) => /\.t?gz$/i.test(pathname))
  return {
    chunks: chunks(),
    bytes: length === undefined || headers['transfer-encoding'] ? undefined : Number(length),
    isGzipped: /^(x-)?gzip$/i.test(coding) && !isGzipFile,
    close,
  }
}

/** Why the bytes that arrive may not be the file. Buckets put any text into Content-Encoding. */
function doubtAbout({ headers }: Answer): string | undefined {
  const { 'content-encoding': coding = '', 'transfer-encoding': transfer } = headers
  if (/\b(br|zstd|deflate|compress)\b|gzip.|,.*gzip/i.test(coding))
    return 'it answered with a Content-Encoding that we do not undo'
  if (transfer !== undefined && transfer.toLowerCase() !== 'chunked')
    return 'it answered with an unknown Transfer-Encoding'
  // A connection that broke would look like the end of the file.
  return transfer || headers['content-length'] ? undefined : 'it states no length'
}
