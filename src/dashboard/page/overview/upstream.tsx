import type { UpstreamStatus } from '../../schemas/overview.js'
import { Card } from '../parts/card.js'
import { Fact, Facts } from '../parts/facts.js'
import { Bad, Code } from '../parts/text.js'
import { counted, formatDuration, formatShare, formatTime } from '../parts/words.js'

const STATES: Record<UpstreamStatus['state'], string> = {
  starting: 'Not asked yet',
  up: 'In use',
  down: 'Down',
  slow: 'Too slow',
  refusing: 'Refusing us',
  loop: 'Part of a loop',
  corrupt: 'Sending wrong answers',
}

/** The cache behind this one: whether it is in use, and what waits for it. */
export function Upstream({ url, state, lastFailure, sendsWrites, queue, dropped }: UpstreamStatus) {
  const isWell = state === 'up' || state === 'starting'
  const waiting = `${counted(queue.entries, 'write')}, for up to ${formatDuration(queue.waitedMs)}`
  const queued = `${waiting}. The queue is ${formatShare(queue.fill, 1)} full`
  return (
    <Card id="upstream" title="Upstream">
      <Facts>
        <Fact name="URL">
          <Code>{url}</Code>
        </Fact>
        <Fact name="State">
          {isWell ? STATES[state] : <Bad>{STATES[state]}, so what is not here is a miss</Bad>}
        </Fact>
        {lastFailure && (
          <Fact name="Last failure">
            {formatTime(lastFailure.atMs)}: <bdi>{lastFailure.cause}</bdi>
          </Fact>
        )}
        <Fact name="Writes">{sendsWrites ? 'Sent on' : 'Kept here'}</Fact>
        {(sendsWrites || queue.entries > 0) && (
          <Fact name="Waiting">{queue.entries > 0 ? queued : 'Nothing'}</Fact>
        )}
        {dropped.map(({ cause, count }) => (
          <Fact key={cause} name="Not sent">
            <Bad>
              {counted(count, 'write')}: {cause}
            </Bad>
          </Fact>
        ))}
      </Facts>
    </Card>
  )
}
