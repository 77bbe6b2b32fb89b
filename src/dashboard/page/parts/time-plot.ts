import uPlot from 'uplot'
import { formatTime, NO_VALUE } from './words.js'

export interface ChartDesign {
  /** For a screen reader. */
  label: string
  /** `colour` names a CSS variable. */
  series: { label: string; colour: string }[]
  format(value: number): string
  /** The steps that the axis may take. */
  steps: number[]
  /** The top of the axis is at least this. */
  leastTop: number
  shape: 'line' | 'bars'
  heightPx?: number
}

export const PERCENT_LINES = {
  format: (percent: number) => `${Number(percent.toFixed(1))}%`,
  steps: [25],
  leastTop: 100,
  shape: 'line',
} satisfies Partial<ChartDesign>

const HEIGHT_PX = 190

const colourOf = (name: string) => (): string =>
  getComputedStyle(document.documentElement).getPropertyValue(name)

/** Figures over time. The arrow keys move through its values, as the pointer does. */
export class TimePlot {
  readonly #plot: uPlot
  readonly #resizing: ResizeObserver
  readonly #closed = new AbortController()

  constructor(
    private readonly box: HTMLElement,
    design: ChartDesign,
  ) {
    const { signal } = this.#closed
    const size = () => ({ width: box.clientWidth, height: design.heightPx ?? HEIGHT_PX })
    const options = { ...optionsFor(design), ...size() }
    this.#plot = new uPlot(options, [[], ...design.series.map(() => [])], box)
    box.addEventListener('keydown', (event) => this.#onKey(event), { signal })
    box.addEventListener('focus', () => this.#speak('polite'), { signal })
    box.addEventListener('blur', () => this.#speak('off'), { signal })
    const resize = () => signal.aborted || this.#plot.setSize(size())
    this.#resizing = new ResizeObserver(() => requestAnimationFrame(resize))
    this.#resizing.observe(box)
    const scheme = matchMedia('(prefers-color-scheme: dark)')
    scheme.addEventListener('change', () => this.#plot.redraw(), { signal })
  }

  show(timesMs: number[], values: (number | null | undefined)[][]): void {
    this.#plot.setData([timesMs, ...values])
  }

  close(): void {
    this.#closed.abort()
    this.#resizing.disconnect()
    this.#plot.destroy()
  }

  #speak(manner: 'polite' | 'off'): void {
    this.box.querySelector('.u-legend')?.setAttribute('aria-live', manner)
  }

  #onKey(event: KeyboardEvent): void {
    const plot = this.#plot
    const [times] = plot.data
    const now = plot.cursor.idx ?? times.length
    const moves: Record<string, number> = { ArrowLeft: now - 1, ArrowRight: now + 1, Home: 0 }
    const wanted = event.key === 'End' ? times.length : moves[event.key]
    if (wanted === undefined) return
    event.preventDefault()
    const time = times[Math.max(0, Math.min(times.length - 1, wanted))] ?? 0
    plot.setCursor({ left: plot.valToPos(time, 'x'), top: 0 })
  }
}

function optionsFor(design: ChartDesign): Omit<uPlot.Options, 'width' | 'height'> {
  const { series, format, steps, leastTop, shape } = design
  const lines = { stroke: colourOf('--line'), width: 1 }
  const axis = { stroke: colourOf('--quiet'), grid: lines, ticks: lines, font: '11px system-ui' }
  // Each series takes its own half of a step.
  const barsAt = (at: number) => uPlot.paths.bars?.({ size: [0.42], align: at === 0 ? -1 : 1 })
  const margin = (least: number, most: number): number => (most - least) / 50
  return {
    ms: 1,
    legend: { markers: { width: 0, fill: (_, at) => `var(${series[at - 1]?.colour})` } },
    cursor: { y: false, drag: { x: false } },
    scales: {
      x: { range: (_, least, most) => [least - margin(least, most), most + margin(least, most)] },
      y: { range: (_, _least, most) => [0, Math.max(leastTop, most ?? 0) * 1.05] },
    },
    axes: [
      { ...axis, size: 42, space: 65, grid: { show: false } },
      { ...axis, size: 58, incrs: steps, values: (_, ticks) => ticks.map(format) },
    ],
    series: [
      { label: 'From', value: (_, ms) => (ms === null ? NO_VALUE : formatTime(ms)) },
      ...series.map(({ label, colour }, at) => ({
        label,
        stroke: colourOf(colour),
        value: (_: uPlot, value?: number | null) =>
          typeof value === 'number' ? format(value) : NO_VALUE,
        ...(shape === 'bars'
          ? { paths: barsAt(at), fill: colourOf(colour), width: 0, points: { show: false } }
          : { width: 2, points: { show: true, size: 5, fill: colourOf(colour) } }),
      })),
    ],
  }
}
