import type { Build } from '../../../builds/schemas/builds.js'
import { timeSaved } from '../builds/build-words.js'
import { Link } from '../navigation/link.js'
import { withQuery } from '../navigation/urls.js'
import { Card } from '../parts/card.js'
import { Fact, Facts } from '../parts/facts.js'
import { HitBar } from '../parts/hit-columns.js'
import { formatSize, hitRate, hitsAndMisses } from '../parts/words.js'

export function Figures({ build }: { build: Build }) {
  return (
    <Card id="figures" title="Hit rate" width="third">
      <p>
        <span class="figure">{hitRate(build)}</span>{' '}
        <span class="line quiet">{hitsAndMisses(build)}</span>
      </p>
      <HitBar {...build} />
      <Facts>
        <Fact name="Time saved">{timeSaved(build)}</Fact>
        <Fact name="Downloaded">{formatSize(build.downloadedBytes)}</Fact>
        <Fact name="Uploaded">{formatSize(build.uploadedBytes)}</Fact>
      </Facts>
      <p>
        <Link to={withQuery('compare', { first: build.id })}>Compare with another build</Link>
      </p>
    </Card>
  )
}
