/** What a build's options say of its cache. */

export const CACHE_OPTIONS = ['remote_cache', 'remote_instance_name']

/** The namespace that they name, not yet checked. Undefined for a build without a cache. */
export function namespaceIn(
  options: ReadonlyMap<string, string>,
  basePath: string,
): string | undefined {
  const [cache, instance] = CACHE_OPTIONS.map((name) => options.get(name))
  if (!cache) return instance || undefined
  if (!/^https?:\/\//i.test(cache)) return instance ?? ''
  // Bazel does not send its instance name to an HTTP cache.
  try {
    const path = `${decodeURIComponent(new URL(cache).pathname)}/`
    return path.startsWith(`${basePath}/`) ? path.slice(basePath.length) : undefined
  } catch {
    return undefined
  }
}
