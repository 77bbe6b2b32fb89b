/** Gathers the failed refreshes of all parts of a page into one banner. */
import { type ComponentChildren, createContext } from 'preact'
import { useCallback, useContext, useEffect, useState } from 'preact/hooks'

/** It gives the function that takes the report back. */
type Report = (message: string) => () => void

const ReportContext = createContext<Report | undefined>(undefined)
const MessageContext = createContext<string | undefined>(undefined)

export function Troubles({ children }: { children: ComponentChildren }) {
  const [reports, setReports] = useState<{ message: string }[]>([])
  const report = useCallback<Report>((message) => {
    const own = { message }
    setReports((all) => [...all, own])
    return () => setReports((all) => all.filter((one) => one !== own))
  }, [])
  return (
    <ReportContext.Provider value={report}>
      <MessageContext.Provider value={reports[0]?.message}>{children}</MessageContext.Provider>
    </ReportContext.Provider>
  )
}

/** The banner shows `message` for as long as the caller has one. */
export function useTroubleReport(message: string | undefined): void {
  const report = useContext(ReportContext) as Report
  useEffect(() => (message === undefined ? undefined : report(message)), [report, message])
}

export function TroubleBanner() {
  const message = useContext(MessageContext)
  if (message === undefined) return null
  return (
    <p id="trouble" class="alert banner" role="alert">
      {message} These figures may be old.
    </p>
  )
}
