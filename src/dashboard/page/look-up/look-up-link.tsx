import { Link } from '../navigation/link.js'
import { usePlace } from '../navigation/place.js'
import { withQuery } from '../navigation/urls.js'
import { Code } from '../parts/text.js'

/** The look-up takes a hash that is shortened to this. */
const SHORT_DIGITS = 12

/** A key, which leads to its entry. Its page must have a `LookUp`. */
export function LookUpLink({ entryKey: key, namespace }: { entryKey: string; namespace: string }) {
  const { path, query } = usePlace()
  return (
    <Link to={withQuery(path, { ...query, key, in: namespace })}>
      <Code>{/^[0-9a-f]{64}$/.test(key) ? key.slice(0, SHORT_DIGITS) : key}</Code>
    </Link>
  )
}
