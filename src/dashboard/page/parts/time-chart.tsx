import { useLayoutEffect, useRef } from 'preact/hooks'
import { type ChartDesign, TimePlot } from './time-plot.js'

interface Props {
  design: ChartDesign
  timesMs: number[]
  /** For each series of the design, a value at each time. Undefined is bridged, and null is a gap. */
  values: (number | null | undefined)[][]
}

export function TimeChart({ design, timesMs, values }: Props) {
  const box = useRef<HTMLElement>(null)
  const plot = useRef<TimePlot>(undefined)
  const seriesKey = JSON.stringify(design.series)
  useLayoutEffect(() => {
    const made = new TimePlot(box.current as HTMLElement, design)
    plot.current = made
    return () => made.close()
  }, [seriesKey])
  useLayoutEffect(() => plot.current?.show(timesMs, values))
  const label = `${design.label}. The arrow keys move through time.`
  // biome-ignore lint/a11y/noNoninteractiveTabindex: it takes the arrow keys.
  return <section ref={box} class="chart" tabIndex={0} aria-label={label} />
}
