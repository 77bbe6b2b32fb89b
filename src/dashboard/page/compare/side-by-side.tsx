import type { Build } from '../../../builds/schemas/builds.js'
import { buildTitle, timeSaved, timeTaken } from '../builds/build-words.js'
import { OutcomeBadge } from '../builds/outcome.js'
import { Link } from '../navigation/link.js'
import { buildPath } from '../navigation/urls.js'
import { HitBar } from '../parts/hit-columns.js'
import { Note } from '../parts/text.js'
import {
  formatSize,
  formatTime,
  hitRate,
  hitsAndMisses,
  NO_VALUE,
  namespaceLabel,
} from '../parts/words.js'

export const SIDES = ['First', 'Second']

type Row = [name: string, textOf: (build: Build) => string]

const FIGURES: Row[] = [
  ['Started', ({ startedMs }) => formatTime(startedMs)],
  ['Took', timeTaken],
  ['Time saved', timeSaved],
  ['Downloaded', ({ downloadedBytes }) => formatSize(downloadedBytes)],
  ['Uploaded', ({ uploadedBytes }) => formatSize(uploadedBytes)],
]

/** Where these differ, they may be why the figures do. */
const SETTINGS: Row[] = [
  ['User', ({ user }) => user],
  ['Host', ({ host }) => host],
  ['Branch', ({ branch }) => branch],
  ['Commit', ({ commit }) => commit],
  ['Namespace', ({ namespace }) => (namespace === null ? '' : namespaceLabel(namespace))],
  ['Tool', ({ tool }) => tool],
]

export function SideBySide({ builds }: { builds: Build[] }) {
  const rowOf = (row: Row) => {
    const [name, textOf] = row
    const texts = builds.map((build) => textOf(build) || NO_VALUE)
    const Text = SETTINGS.includes(row) && texts[0] !== texts[1] ? 'mark' : 'span'
    return (
      <tr key={name}>
        <th scope="row">{name}</th>
        {texts.map((text, at) => (
          <td key={SIDES[at]}>
            <Text>
              <bdi>{text}</bdi>
            </Text>
          </td>
        ))}
      </tr>
    )
  }
  return (
    <div id="side-by-side" class="card full">
      <table class="sides">
        <thead>
          <tr>
            <td />
            {builds.map((build, at) => (
              <th key={SIDES[at]} scope="col">
                <span class="line quiet">{SIDES[at]}</span>
                <Link to={buildPath(build.id)}>
                  <bdi>{buildTitle(build)}</bdi>
                </Link>{' '}
                <OutcomeBadge outcome={build.outcome} />
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          <tr>
            <th scope="row">Hit rate</th>
            {builds.map((build, at) => (
              <td key={SIDES[at]}>
                <span class="figure">{hitRate(build)}</span>{' '}
                <span class="line quiet">{hitsAndMisses(build)}</span>
                <HitBar {...build} />
              </td>
            ))}
          </tr>
          {[...FIGURES, ...SETTINGS].map(rowOf)}
        </tbody>
      </table>
      <Note>Where the two were run differently, it is marked.</Note>
    </div>
  )
}
