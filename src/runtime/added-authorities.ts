import tls from 'node:tls'
import { mayTake } from './shortcuts.js'

/**
 * A context that trusts more PEM certificates beside Node's own. The public way lists Node's too,
 * and so has them parsed a second time.
 */
export function contextTrusting(
  more: readonly string[],
  options: tls.SecureContextOptions,
): tls.SecureContext {
  const usual = tls.createSecureContext(options)
  if (more.length === 0) return usual
  if (!mayTake('added-authorities') || typeof usual.context?.addCACert !== 'function')
    return tls.createSecureContext({ ...options, ca: [...tls.rootCertificates, ...more] })
  for (const pem of more) usual.context.addCACert(pem)
  return usual
}
