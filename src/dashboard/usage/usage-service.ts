import type { Identity } from '../../auth/identity.js'
import type { Store } from '../../store/store.js'
import { byCredential } from '../history/credential-uses.js'
import type { History } from '../history/history.js'
import { figuresIn } from '../history/numbers.js'
import type { CredentialUsage, StorageUsage, UsageQuery } from '../schemas/usage.js'
import { sightOf } from './sight.js'
import { StorageSurvey } from './storage-survey.js'

const MAX_LISTED_CREDENTIALS = 500
const MAX_LISTING_MS = 30 * 60_000
/** A bucket's listing has no writers, so each entry's header must be asked for. */
const BUCKET_SAMPLE_ENTRIES = 20_000

/** The operator's questions, as every worker calls them in the primary. They need no database. */
export interface UsageService {
  credentials(asked: UsageQuery, identity: Identity): Promise<CredentialUsage>
  storage(asked: UsageQuery, identity: Identity): Promise<StorageUsage>
}

export function openUsage(
  store: Store,
  currentHistory: () => Promise<History>,
  warning: (message: string) => void,
): { service: UsageService; close(): void } {
  const isBucket = store.documents.areShared
  const sampleEntries = isBucket ? BUCKET_SAMPLE_ENTRIES : undefined
  const survey = new StorageSurvey(store, { maxMs: MAX_LISTING_MS, sampleEntries }, warning)
  const service: UsageService = {
    async credentials(asked, identity) {
      const sight = sightOf(identity, asked)
      const { credentials: all } = await currentHistory()
      const seen = all.filter(({ namespace }) => sight(namespace))
      return {
        coverage: isBucket ? 'fleet' : 'replica',
        credentials: byCredential(seen, MAX_LISTED_CREDENTIALS).map((use) => {
          const { timedHits, savedBytes, ...figures } = figuresIn(use.numbers)
          return { name: use.name, ...figures, firstUsedMs: use.firstMs, lastUsedMs: use.lastMs }
        }),
        mayLack: !sight(null) && all.some(({ namespace }) => namespace === null),
      }
    },
    storage: (asked, identity) => survey.seenWith(sightOf(identity, asked)),
  }
  return { service, close: () => survey.close() }
}
