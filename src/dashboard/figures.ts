import { type Identity, isAllowed } from '../auth/identity.js'
import { type Config, cachePolicyOf } from '../config/schema.js'
import type { Store } from '../store/store.js'
import type { History } from './history/history.js'
import { summarise } from './history/summary.js'
import type { OverviewQuery } from './schemas/overview.js'

/** What the store and the history say of the namespaces that `identity` may see. */
export async function figuresOf(
  { config, store, history }: { config: Config; store: Store; history: History },
  asked: OverviewQuery,
  identity: Identity,
) {
  const { rules = [] } = cachePolicyOf(config)
  const { high_watermark: highWatermark, low_watermark: lowWatermark } = config.eviction
  return {
    coverage: store.documents.areShared ? ('fleet' as const) : ('replica' as const),
    fill: { ...store.status.usage(), highWatermark, lowWatermark },
    rules: rules
      .map(({ match, maxBytes = null, ttlMs = null }, at) => {
        const { entries = 0, storedBytes = 0 } = store.status.ruleUses()[at] ?? {}
        return { match, entries, storedBytes, maxBytes, ttlMs }
      })
      // A grant that matches a pattern, star and all, matches whatever the pattern does.
      .filter(({ match }) => maySee(identity, match)),
    ...(await summarise(history, asked, (name) => maySee(identity, name))),
  }
}

/** Null stands for any namespace. */
function maySee(identity: Identity, namespace: string | null): boolean {
  return (['read', 'admin'] as const).some((scope) =>
    namespace === null
      ? identity.grants[scope]?.includes('*')
      : isAllowed(identity, scope, namespace),
  )
}
