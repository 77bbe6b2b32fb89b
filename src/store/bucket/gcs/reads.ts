import type { Answer } from '../../../net/answer.js'
import type { Piece, Range } from '../driver/download.js'
import type { GcsConnection } from './gcs-connection.js'

/** Downloads, each with the time of its object's last write or touch. */
export class Reads {
  /** Google does not document whether a download's Last-Modified follows a change of metadata. */
  #showsTouches = false

  constructor(private readonly connection: GcsConnection) {}

  async fetch(name: string, range: Range | undefined): Promise<Piece> {
    const piece = await this.connection.onBucket('ReadObject', async (bucket) => {
      const headers = range && { range: `bytes=${range.join('-')}` }
      const [answer] = await bucket.file(name).request({ uri: '', qs: { alt: 'media' }, headers })
      return pieceOf(answer as Answer)
    })
    if (piece.wasTouched && !this.#showsTouches) {
      // A time that is too early costs only a touch.
      piece.modifiedMs = await this.#touchedMs(name, piece).catch(() => piece.modifiedMs)
    }
    return piece
  }

  async #touchedMs(name: string, { version, modifiedMs }: Piece): Promise<number> {
    const [{ generation, timeCreated = '', updated = '' }] = await this.connection.onBucket(
      'GetObject',
      (bucket) => bucket.file(name).getMetadata(),
    )
    if (generation !== version) return modifiedMs
    this.#showsTouches ||= modifiedMs > Date.parse(timeCreated) + 1000
    return Date.parse(updated)
  }
}

function pieceOf({ headers, stream }: Answer): Piece & { wasTouched: boolean } {
  const contentRange = headers['content-range']
  const [, first, last] = /(\d+)-(\d+)/.exec(contentRange ?? '') ?? []
  const bodyBytes = contentRange
    ? Number(last) - Number(first) + 1
    : Number(headers['content-length'] ?? headers['x-goog-stored-content-length'])
  const version = headers['x-goog-generation']
  // An object of a wrong length would be deleted as damaged.
  if (Number.isNaN(bodyBytes) || typeof version !== 'string') {
    stream.destroy()
    throw new Error('a download came without its length or its generation')
  }
  return {
    body: stream,
    bodyBytes,
    contentRange,
    modifiedMs: Date.parse(headers['last-modified'] ?? '') || 0,
    version,
    contentId: version,
    wasTouched: headers['x-goog-metageneration'] !== '1',
  }
}
