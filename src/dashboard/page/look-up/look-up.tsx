import { useLayoutEffect, useRef, useState } from 'preact/hooks'
import type { EntryDetails } from '../../../admin/schemas/entries.js'
import { usePlace } from '../navigation/place.js'
import { withQuery } from '../navigation/urls.js'
import { Card } from '../parts/card.js'
import { Note } from '../parts/text.js'
import { Loaded } from '../server/loaded.js'
import { usePolled } from '../server/use-polled.js'
import { useSession } from '../session/session.js'
import { Entry } from './entry.js'

/** What `aria-cache inspect` shows. The server works out which key is meant. */
export function LookUp() {
  const { query, refine, step } = usePlace()
  const { key, in: namespace = '' } = query
  const keyField = useRef<HTMLInputElement>(null)
  const namespaceField = useRef<HTMLInputElement>(null)
  const [submissions, setSubmissions] = useState(0)
  useLayoutEffect(() => {
    if (key === undefined || !keyField.current || !namespaceField.current) return
    keyField.current.value = key
    namespaceField.current.value = namespace
    keyField.current.focus()
  }, [key, namespace, step])
  const submit = (event: Event): void => {
    event.preventDefault()
    refine({ key: keyField.current?.value.trim(), in: namespaceField.current?.value.trim() })
    setSubmissions(submissions + 1)
  }
  return (
    <Card id="look-up" title="Look up an entry">
      <form class="fields" onSubmit={submit}>
        <label class="wide">
          Key
          <input
            id="look-up-key"
            ref={keyField}
            required
            spellcheck={false}
            autocomplete="off"
            placeholder="A hash or its start, a /kv path, or a URL"
          />
        </label>
        <label>
          In namespace
          <input
            id="look-up-namespace"
            ref={namespaceField}
            spellcheck={false}
            autocomplete="off"
            placeholder="(default)"
          />
        </label>
        <button type="submit" class="primary">
          Look up
        </button>
      </form>
      <div id="entries" aria-live="polite">
        {key !== undefined && (
          <Found key={submissions} route={withQuery('entries', { key, namespace })} />
        )}
      </div>
    </Card>
  )
}

function Found({ route }: { route: string }) {
  const asked = usePolled<{ entries: EntryDetails[] }>(useSession().ask, route)
  const status = asked.failure?.status
  if (status === 404) return <Note>This namespace has no entry with that key.</Note>
  if (status === 401 || status === 403)
    return <Note>Looking up entries needs a token with the admin scope in this namespace.</Note>
  return (
    <Loaded asked={asked}>
      {({ entries }) =>
        entries.map((entry) => (
          <Entry key={`${entry.kind} ${entry.isInReaderShare}`} entry={entry} />
        ))
      }
    </Loaded>
  )
}
