import { type Identity, isAllowed } from '../../auth/identity.js'
import type { UsageQuery } from '../schemas/usage.js'

/** Whether a namespace counts for a question. Null stands for many that were not kept apart. */
export type Sight = (namespace: string | null) => boolean

/** Only an admin is shown who did what, and only where it is one. */
export function sightOf(identity: Identity, asked: UsageQuery): Sight {
  return (namespace) =>
    (asked.namespace === undefined || namespace === asked.namespace) &&
    (namespace === null
      ? identity.grants.admin?.includes('*') === true
      : isAllowed(identity, 'admin', namespace))
}
