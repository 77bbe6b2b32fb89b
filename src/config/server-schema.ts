/** The [server] table: the HTTP listener, and what it shares with gRPC's. */
import { address, count, countOrAuto, flag, oneOf, table, text, timer, url } from './fields.js'
import { basePath } from './names.js'

const MAX_WORKERS = 32

const tls = table({
  cert_file: text,
  key_file: text,
  client_ca_file: text.optional(),
  client_certificate: oneOf(['required', 'optional']).optional(),
}).refine(({ client_ca_file, client_certificate }) => client_ca_file || !client_certificate, {
  path: ['client_ca_file'],
  error: 'is missing, and client_certificate needs it',
})

export const server = table({
  listen: address.prefault('127.0.0.1:8080'),
  base_path: basePath.prefault(''),
  public_url: url.optional(),
  workers: countOrAuto(MAX_WORKERS).prefault('auto'),
  http2: flag.prefault(false),
  keep_alive_timeout: timer(1000).prefault('620s'),
  stall_timeout: timer(100).prefault('60s'),
  drain_delay: timer().prefault('0s'),
  shutdown_timeout: timer().prefault('30s'),
  max_transfers: count.prefault(2048),
  tls: tls.optional(),
})
