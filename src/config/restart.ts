import { isDeepStrictEqual } from 'node:util'
import type { Config } from './schema.js'

/** The sections in which `next` differs from `running` in a way that no reload takes over. */
export function sectionsNeedingRestart(running: Config, next: Config): string[] {
  const [before, after] = [fixedAtStart(running), fixedAtStart(next)]
  return Object.keys(after).filter((name) => !isDeepStrictEqual(before[name], after[name]))
}

function fixedAtStart(config: Config): Record<string, unknown> {
  const { tls } = config.server
  const clients = tls?.client_ca_file && (tls.client_certificate ?? 'required')
  const server = { ...config.server, tls: tls && { clients } }
  return { ...config, server, auth: [config.auth.protect_metrics, config.auth.login !== undefined] }
}
