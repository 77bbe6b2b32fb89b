import type { Overview } from '../../schemas/overview.js'

/** Where clients reach gRPC, if the server listens for it. */
export function grpcUrlOf({
  grpcPort,
  grpcUrl,
}: Pick<Overview, 'grpcPort' | 'grpcUrl'>): string | undefined {
  if (grpcUrl) return grpcUrl
  const scheme = location.protocol === 'https:' ? 'grpcs' : 'grpc'
  return grpcPort === null ? undefined : `${scheme}://${location.hostname}:${grpcPort}`
}
