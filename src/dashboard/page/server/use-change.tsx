import { useState } from 'preact/hooks'
import { useSession } from '../session/session.js'
import type { Ask, Asking, Failure } from './api.js'

/** Requests that change something, one at a time. `alert` says why the last one has failed. */
export function useChange(otherAsk?: Ask) {
  const { ask: usualAsk } = useSession()
  const ask = otherAsk ?? usualAsk
  const [{ isBusy, failure }, setState] = useState<{ isBusy?: boolean; failure?: Failure }>({})
  /** Resolves to undefined unless it is done. */
  async function change<Answer>(route: string, how: Asking): Promise<Answer | undefined> {
    if (isBusy) return undefined
    setState({ isBusy: true })
    try {
      const answer = await ask<Answer>(route, how)
      setState({})
      return answer
    } catch (error) {
      setState({ failure: error as Failure })
      return undefined
    }
  }
  const alert = failure && (
    <p class="alert" role="alert">
      {failure.message}
    </p>
  )
  return { change, isBusy, alert }
}
