import { type Query, withQuery } from '../navigation/urls.js'
import { useSession } from '../session/session.js'
import { useTroubleReport } from './troubles.js'
import { type Asked, type Pause, usePolled } from './use-polled.js'

/** Keeps an answer of the API fresh, and has the banner say so when it cannot. */
export function useAnswer<Answer>(
  path: string,
  query: Query = {},
  pauseMs: Pause<Answer> = 5000,
  version = 0,
): Asked<Answer> {
  const asked = usePolled<Answer>(useSession().ask, withQuery(path, query), pauseMs, version)
  useTroubleReport(asked.answer && asked.failure?.message)
  return asked
}
