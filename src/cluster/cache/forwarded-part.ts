/** A part of an upload on its way from the worker that receives it to the one that holds it. */

import type { Part } from '../../cache/resumable-upload.js'
import { type Pull, pulled, pullOf } from '../../concurrency/calls/pull.js'
import { isCacheError } from '../../errors.js'

/** Its content ends with `pause` if the client broke off. */
export type SentPart = [offset: number, pull: Pull<Buffer | 'pause'>, displace: () => Promise<void>]

class Paused extends Error {}

export async function forwardPart(
  part: Part,
  resume: (...sent: SentPart) => Promise<number | undefined>,
): Promise<number | undefined> {
  let failure: unknown
  async function* content(): AsyncGenerator<Buffer | 'pause'> {
    try {
      yield* part.content
    } catch (error) {
      if (part.isPause(error)) return yield 'pause'
      failure = error
      throw error
    }
  }
  const { pull, end } = pullOf(content())
  const pausedAt = await resume(part.offset, pull, async () => part.displace()).finally(end)
  if (failure && pausedAt !== undefined) throw failure
  return pausedAt
}

export function forwardedPart(...[offset, pull, displace]: SentPart): Part {
  async function* content(): AsyncGenerator<Buffer> {
    for await (const chunk of pulled(pull)) {
      if (chunk === 'pause') throw new Paused()
      yield chunk
    }
  }
  return {
    content: content(),
    offset,
    // The latter is how the end of the receiving worker looks from here.
    isPause: (error) => error instanceof Paused || isCacheError(error, 'unavailable'),
    displace: () => void displace().catch(() => {}),
  }
}
