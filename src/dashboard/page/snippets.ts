/** What to paste to point each client at this server. docs/clients.md has the longer forms. */

export interface Target {
  url: string
  grpcUrl: string | undefined
  needsToken: boolean
}

interface Snippet {
  /** Where it goes. */
  place: string
  /** A line that names CACHE_TOKEN is left out where no token is needed. */
  lines: string[]
  needsGrpc?: boolean
  /** What a server that is down does to its builds, unless they are known to go on. */
  outage?: string
}

const NOT_TRIED = 'It was not tried with the server down, and a build may then fail.'

function snippetsFor({ url, grpcUrl = '', needsToken }: Target): Record<string, Snippet> {
  const shell = (...lines: string[]): Snippet => ({ place: 'Paste this into a shell.', lines })
  const bearer = needsToken ? '|bearer-token=$CACHE_TOKEN' : ''
  const header = needsToken ? ' --remote_header="Authorization=Bearer $CACHE_TOKEN"' : ''
  return {
    Bazel: shell(`bazel build //... --remote_cache=${url}${header}`),
    'aria-cache run': shell(
      `export ARIA_CACHE_REMOTE=${url}`,
      'export ARIA_CACHE_AUTH_TOKEN=$CACHE_TOKEN',
      'make CC="aria-run gcc"',
    ),
    ccache: shell(`export CCACHE_REMOTE_STORAGE="${url}/kv${bearer}"`),
    sccache: shell(
      `export SCCACHE_WEBDAV_ENDPOINT=${url}/kv`,
      'export SCCACHE_WEBDAV_TOKEN=$CACHE_TOKEN',
      'export SCCACHE_IDLE_TIMEOUT=0',
      'sccache --zero-stats || unset SCCACHE_WEBDAV_ENDPOINT    # Goes on if the server is down.',
    ),
    Gradle: {
      place: 'Add this to settings.gradle, and build with --build-cache.',
      lines: [
        'buildCache {',
        '  remote(HttpBuildCache) {',
        `    url = '${url}/kv/gradle/'`,
        ...(url.startsWith('http:') ? ['    allowInsecureProtocol = true'] : []),
        "    push = System.getenv('CI') != null",
        "    credentials { username = 'gradle'; password = System.getenv('CACHE_TOKEN') }",
        '  }',
        '}',
      ],
    },
    Maven: {
      outage: NOT_TRIED,
      ...shell(
        '# In settings.xml, give the server "cache" CACHE_TOKEN\'s value as its password.',
        `mvn verify -Dmaven.build.cache.remote.url=${url}/kv/maven \\`,
        '  -Dmaven.build.cache.remote.enabled=true -Dmaven.build.cache.remote.save.enabled=true',
      ),
    },
    Turborepo: shell(
      `export TURBO_API=${url} TURBO_TEAM=web TURBO_TOKEN=${needsToken ? '$CACHE_TOKEN' : 'none'}`,
      'turbo run build',
    ),
    Nx: {
      outage: 'While the server is down, Nx 24 builds on, but Nx 21 fails.',
      ...shell(
        `export NX_SELF_HOSTED_REMOTE_CACHE_SERVER=${url}`,
        'export NX_SELF_HOSTED_REMOTE_CACHE_ACCESS_TOKEN=$CACHE_TOKEN',
      ),
    },
    moon: {
      place: 'Add this to .moon/workspace.yml.',
      lines: ['remote:', '  api: http', `  host: ${url}`, '  auth: { token: CACHE_TOKEN }'],
    },
    Go: shell(
      `export GOCACHEPROG="aria-cache go" GOFLAGS=-trimpath ARIA_CACHE_REMOTE=${url}`,
      'export ARIA_CACHE_AUTH_TOKEN=$CACHE_TOKEN',
      'go build ./...',
    ),
    Nix: {
      outage: 'Nix 2.8 cannot build while a cache that it has used is down.',
      ...shell(
        `# In Nix's netrc-file: machine ${new URL(url).hostname} login nix password, and CACHE_TOKEN's value.`,
        `nix copy --to '${url}/kv/nix?secret-key=KEY_FILE&compression=zstd' ./result || true`,
        `nix build --fallback --extra-substituters ${url}/kv/nix --extra-trusted-public-keys PUBLIC_KEY`,
      ),
    },
    Metro: {
      place: 'Add this to metro.config.js.',
      lines: [
        "const { gzipSync } = require('node:zlib')",
        "const { HttpStore } = require('metro-cache')",
        `const endpoint = '${url}/kv/metro'`,
        'const headers = {}',
        "headers.Authorization = 'Bearer ' + process.env.CACHE_TOKEN",
        'const reader = new HttpStore({ endpoint, headers })',
        '// By itself, HttpStore fails the build while the server is down.',
        'module.exports.cacheStores = [{',
        '  get: (key) => reader.get(key).catch(() => null),',
        "  set: (key, value) => process.env.CI && fetch(endpoint + '/' + key.toString('hex'), {",
        "    method: 'PUT', headers, body: gzipSync(JSON.stringify(value)), signal: AbortSignal.timeout(10000),",
        '  }).then((answer) => answer.text()).catch(() => {}),',
        '  clear() {},',
        '}]',
      ],
    },
    Rush: shell(
      '# In common/config/rush/build-cache.json:',
      '#   "buildCacheEnabled": true, "cacheProvider": "http",',
      `#   "httpConfiguration": { "url": "${url}/kv/rush" }`,
      'export RUSH_BUILD_CACHE_CREDENTIAL="Bearer $CACHE_TOKEN"',
      'export RUSH_ALLOW_WARNINGS_IN_SUCCESSFUL_BUILD=1    # Or a failure of the cache fails the build.',
      'RUSH_BUILD_CACHE_WRITE_ALLOWED=1 rush build',
    ),
    Xcode: shell(
      `export ARIA_CACHE_REMOTE=${url}`,
      'export ARIA_CACHE_AUTH_TOKEN=$CACHE_TOKEN',
      'aria-cache xcode    # Leave it running. It prints the build settings.',
    ),
    Buck2: {
      place: 'Add this to .buckconfig.',
      needsGrpc: true,
      outage: NOT_TRIED,
      lines: [
        '[buck2_re_client]',
        ...['engine', 'action_cache', 'cas'].map(
          (service) => `${service}_address = ${grpcUrl.replace('grpcs:', 'grpc:')}`,
        ),
        `tls = ${grpcUrl.startsWith('grpcs:')}`,
        'http_headers = Authorization: Bearer $CACHE_TOKEN',
        '[buck2]',
        'default_allow_cache_upload = true',
      ],
    },
    Pants: {
      ...shell(
        `export PANTS_REMOTE_STORE_ADDRESS=${grpcUrl}`,
        'export PANTS_REMOTE_CACHE_READ=true PANTS_REMOTE_CACHE_WRITE=true',
        'export PANTS_REMOTE_OAUTH_BEARER_TOKEN=$CACHE_TOKEN',
      ),
      needsGrpc: true,
      outage: NOT_TRIED,
    },
  }
}

export function setUpsFor(target: Target): Map<string, { advice: string; text: string }> {
  const { needsToken, grpcUrl } = target
  const setUps = Object.entries(snippetsFor(target)).map(
    ([client, { place, lines, needsGrpc, outage }]) => {
      if (needsGrpc && !grpcUrl) {
        const advice = `${client} needs gRPC. Add this to the server's config.toml, and restart it.`
        return [client, { advice, text: '[grpc]\nlisten = "127.0.0.1:9092"' }] as const
      }
      const advice = [needsToken && 'Set CACHE_TOKEN to your token.', place, outage]
        .filter(Boolean)
        .join(' ')
      const text = lines.filter((line) => needsToken || !line.includes('CACHE_TOKEN')).join('\n')
      return [client, { advice, text }] as const
    },
  )
  return new Map(setUps)
}
