import { useEffect, useState } from 'preact/hooks'
import type { Ask, Failure } from './api.js'

const RETRY_MS = 5000

export interface Asked<Answer> {
  route: string
  /** The latest to this very route. */
  answer?: Answer
  /** Of the latest attempt. An answer beside it is old. */
  failure?: Failure
}

export type Pause<Answer> = number | ((answer: Answer) => number)

/**
 * Asks now, and again after each pause while the tab is in view. Without a pause, it asks once.
 * A refused credential is not tried again. A new `version` has it ask at once.
 */
export function usePolled<Answer>(
  ask: Ask,
  route: string,
  pauseMs?: Pause<Answer>,
  version = 0,
): Asked<Answer> {
  const [latest, setLatest] = useState<Asked<Answer> & { ask?: Ask }>({ route })
  useEffect(() => {
    const ended = new AbortController()
    const { signal } = ended
    let answer: Answer | undefined
    /** Set only while it waits to ask again. */
    let timer: number | undefined
    const refresh = async (): Promise<void> => {
      clearTimeout(timer)
      timer = undefined
      let failure: Failure | undefined
      try {
        answer = await ask<Answer>(route, { signal })
      } catch (error) {
        failure = error as Failure
      }
      if (signal.aborted) return
      setLatest({ ask, route, answer, failure })
      if (pauseMs === undefined || failure?.status === 401 || failure?.status === 403) return
      const usualMs = () => (typeof pauseMs === 'number' ? pauseMs : pauseMs(answer as Answer))
      timer = window.setTimeout(refreshInView, failure ? RETRY_MS : usualMs())
    }
    const refreshInView = (): void => {
      if (!document.hidden && timer !== undefined) void refresh()
    }
    document.addEventListener('visibilitychange', refreshInView, { signal })
    void refresh()
    return () => {
      ended.abort()
      clearTimeout(timer)
    }
  }, [ask, route, pauseMs, version])
  return latest.route === route && latest.ask === ask ? latest : { route }
}
