/** The page that is shown and its filters. Both live in the URL, so that any view can be shared. */
import { type ComponentChildren, createContext } from 'preact'
import { useContext, useLayoutEffect, useState } from 'preact/hooks'
import { PAGES_URL, type Query, withQuery } from './urls.js'

interface Place {
  /** Below `/ui/`, still percent-encoded. */
  path: string
  query: Partial<Record<string, string>>
  /** It grows with each link that is followed, even one to the same URL. */
  step: number
  /** Takes a path and query below `/ui/`. */
  go(to: string): void
  /** Changes some of the query, without a new step in the browser's history. */
  refine(changes: Query): void
}

const PlaceContext = createContext<Place | undefined>(undefined)

export const usePlace = (): Place => useContext(PlaceContext) as Place

const currentQuery = () => Object.fromEntries(new URLSearchParams(location.search))

export function Navigation({ children }: { children: ComponentChildren }) {
  const [{ step }, setState] = useState({ step: 0 })
  const redraw = (steps = 0): void => setState((old) => ({ step: old.step + steps }))
  useLayoutEffect(() => addEventListener('popstate', () => redraw()), [])
  const place: Place = {
    path: location.pathname.slice(new URL(PAGES_URL).pathname.length).replace(/\/$/, ''),
    query: currentQuery(),
    step,
    go(to) {
      history.pushState(null, '', PAGES_URL + to)
      scrollTo(0, 0)
      redraw(1)
    },
    refine(changes) {
      const query = { ...currentQuery(), ...changes }
      history.replaceState(null, '', withQuery(location.origin + location.pathname, query))
      redraw()
    },
  }
  return <PlaceContext.Provider value={place}>{children}</PlaceContext.Provider>
}
