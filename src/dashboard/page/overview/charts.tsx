import type { Overview } from '../../schemas/overview.js'
import { Card } from '../parts/card.js'
import { TimeChart } from '../parts/time-chart.js'
import { type ChartDesign, PERCENT_LINES } from '../parts/time-plot.js'
import { formatCount, formatSize } from '../parts/words.js'

const upTo = (count: number): number[] => Array.from({ length: count }, (_, at) => at)

const RATE: ChartDesign = {
  ...PERCENT_LINES,
  label: 'Hit rate over time',
  series: [{ label: 'Hit rate', colour: '--good' }],
}

const LOOKUPS: ChartDesign = {
  label: 'Hits and misses over time',
  series: [
    { label: 'Hits', colour: '--good' },
    { label: 'Misses', colour: '--missed' },
  ],
  format: (count) =>
    count < 100_000 ? formatCount(count) : count.toLocaleString('en', { notation: 'compact' }),
  steps: upTo(12).flatMap((power) => [1, 2, 5].map((digit) => digit * 10 ** power)),
  leastTop: 4,
  shape: 'bars',
}

const TRAFFIC: ChartDesign = {
  label: 'Bytes sent and received over time',
  series: [
    { label: 'Sent', colour: '--sent' },
    { label: 'Received', colour: '--received' },
  ],
  format: formatSize,
  steps: upTo(52).map((power) => 2 ** power),
  leastTop: 1024,
  shape: 'bars',
}

export function Charts({ points }: Overview) {
  const all = (name: keyof Overview['points'][number]) => points.map((point) => point[name])
  const rates = points.map(({ hits, misses }) =>
    hits + misses > 0 ? (100 * hits) / (hits + misses) : null,
  )
  return (
    <>
      <Card id="rate-chart" title="Hit rate" width="third">
        <TimeChart design={RATE} timesMs={all('atMs')} values={[rates]} />
      </Card>
      <Card id="lookup-chart" title="Lookups" width="third">
        <TimeChart design={LOOKUPS} timesMs={all('atMs')} values={[all('hits'), all('misses')]} />
      </Card>
      <Card id="traffic-chart" title="Traffic" width="third">
        <TimeChart
          design={TRAFFIC}
          timesMs={all('atMs')}
          values={[all('sentBytes'), all('receivedBytes')]}
        />
      </Card>
    </>
  )
}
