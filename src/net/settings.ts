import path from 'node:path'

const PROXY_VARIABLES = ['http_proxy', 'https_proxy', 'all_proxy', 'no_proxy'] as const
const FILE_VARIABLES = ['SSL_CERT_FILE', 'NODE_EXTRA_CA_CERTS'] as const

export type ProxyVariable = (typeof PROXY_VARIABLES)[number]

/** How to get out of this machine, and whom to trust there. It is plain data, and may hold a password. */
export interface NetSettings
  extends Partial<Record<ProxyVariable | (typeof FILE_VARIABLES)[number], string>> {
  SSL_CERT_DIR?: string[]
  trustsAnyone?: boolean
}

/** Reads the variables as curl does. `cwd` is that of the process whose variables they are. */
export function netSettingsOf(
  env: Readonly<Record<string, string | undefined>> = process.env,
  cwd = '',
): NetSettings {
  const settings: NetSettings = {}
  for (const name of PROXY_VARIABLES) {
    // Under CGI, any request's Proxy header becomes HTTP_PROXY.
    const upper = name === 'http_proxy' ? undefined : env[name.toUpperCase()]
    const value = env[name]?.trim() || upper?.trim()
    if (value) settings[name] = value
  }
  for (const name of FILE_VARIABLES) if (env[name]) settings[name] = path.resolve(cwd, env[name])
  const dirs = env.SSL_CERT_DIR?.split(path.delimiter).filter(Boolean)
  if (dirs?.length) settings.SSL_CERT_DIR = dirs.map((dir) => path.resolve(cwd, dir))
  if (env.NODE_TLS_REJECT_UNAUTHORIZED === '0') settings.trustsAnyone = true
  return settings
}
