/** Where clients reach gRPC, if the server listens for it. */
export function grpcUrlOf({ grpcPort }: { grpcPort: number | null }): string | undefined {
  const scheme = location.protocol === 'https:' ? 'grpcs' : 'grpc'
  return grpcPort === null ? undefined : `${scheme}://${location.hostname}:${grpcPort}`
}
