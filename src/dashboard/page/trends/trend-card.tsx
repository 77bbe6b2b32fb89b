import type { Trend, TrendQuery } from '../../../builds/schemas/builds.js'
import { useBuildFilters } from '../builds/filters.js'
import { Link } from '../navigation/link.js'
import { usePlace } from '../navigation/place.js'
import { withQuery } from '../navigation/urls.js'
import { Card } from '../parts/card.js'
import { HIT_COLUMNS } from '../parts/hit-columns.js'
import { type Column, Table } from '../parts/table.js'
import { Cut, Note } from '../parts/text.js'
import { TimeChart } from '../parts/time-chart.js'
import { PERCENT_LINES } from '../parts/time-plot.js'
import { formatCount, formatDuration } from '../parts/words.js'
import { Loaded } from '../server/loaded.js'
import { useAnswer } from '../server/use-answer.js'

export const USUAL_PERIOD = '7d'
const REFRESH_MS = 30_000
const TITLES = { branch: 'Branch', user: 'User' }

type By = Pick<TrendQuery, 'by'>

export function TrendCard({ by }: By) {
  const { filters, isFiltered } = useBuildFilters(USUAL_PERIOD)
  const asked = useAnswer<Trend>('build-trend', { by, ...filters }, REFRESH_MS)
  return (
    <Card id={`by-${by}`} title={`By ${by}`}>
      <Loaded asked={asked}>
        {(trend) =>
          trend.series.length === 0 ? (
            <Note>No build in this period{isFiltered && ' matches the filters'}.</Note>
          ) : (
            <>
              <div class="trend">
                <Chart by={by} trend={trend} />
                <Totals by={by} trend={trend} />
              </div>
              <Cut>
                Each point covers {formatDuration(trend.stepMs)}.
                {isFiltered && ' Only builds that match the filters count.'}
                {trend.isCut && ` Only the ${trend.series.length} with the most lookups are shown.`}
              </Cut>
            </>
          )
        }
      </Loaded>
    </Card>
  )
}

function Chart({ by, trend: { series, stepMs } }: By & { trend: Trend }) {
  const used = series.flatMap(({ points }) => points.map(({ atMs }) => atMs))
  // With a step before the first, since one time alone would span no axis.
  const startMs = Math.min(...used) - stepMs
  const length = (Math.max(...used) - startMs) / stepMs + 1
  const timesMs = Array.from({ length }, (_, step) => startMs + step * stepMs)
  const values = series.map(({ points }) =>
    timesMs.map((timeMs) => {
      const { hits = 0, misses = 0 } = points.find(({ atMs }) => atMs === timeMs) ?? {}
      return hits + misses > 0 ? (100 * hits) / (hits + misses) : undefined
    }),
  )
  const design = {
    ...PERCENT_LINES,
    label: `Hit rate over time by ${by}`,
    series: series.map(({ name }, at) => ({
      label: name || `(no ${by})`,
      colour: `--series-${at}`,
    })),
    heightPx: 250,
  }
  return <TimeChart design={design} timesMs={timesMs} values={values} />
}

function Totals({ by, trend: { series } }: By & { trend: Trend }) {
  const { query } = usePlace()
  const rows = series.map(({ name, points }, at) => {
    const sumOf = (figure: 'builds' | 'hits' | 'misses'): number =>
      points.reduce((sum, point) => sum + point[figure], 0)
    return { name, at, builds: sumOf('builds'), hits: sumOf('hits'), misses: sumOf('misses') }
  })
  const columns: Column<(typeof rows)[number]>[] = [
    {
      name: TITLES[by],
      cell: ({ name, at }) => (
        <>
          <span class="swatch" style={{ background: `var(--series-${at})` }} />
          <Link to={withQuery('builds', { range: USUAL_PERIOD, ...query, [by]: name })}>
            <bdi>{name || `(no ${by})`}</bdi>
          </Link>
        </>
      ),
    },
    { name: 'Builds', cell: ({ builds }) => formatCount(builds) },
    ...HIT_COLUMNS,
  ]
  return (
    <Table label={`Totals by ${by}`} columns={columns} rows={rows} keyOf={({ name }) => name} />
  )
}
