import type { Scope } from '../config/permissions.js'
import type { ResolvedAuth } from './access-files.js'
import { grantsOf, type Identity } from './identity.js'

const ANONYMOUS_SCOPES: Record<NonNullable<ResolvedAuth['anonymous']>, Scope[]> = {
  none: [],
  read: ['read'],
  'read-write': ['read', 'write'],
}

/** The identity of a caller without a credential. */
export function anonymousIn({ anonymous, openScopes }: ResolvedAuth): Identity {
  const scopes = anonymous ? ANONYMOUS_SCOPES[anonymous] : openScopes
  return { name: 'anonymous', grants: grantsOf({ scopes }), isAnonymous: true }
}
