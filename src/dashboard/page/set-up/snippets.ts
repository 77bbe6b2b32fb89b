/** What to paste to point each client at this server. docs/clients.md has the longer forms. */

export interface Target {
  url: string
  grpcUrl: string | undefined
  namespace: string
  needsToken: boolean
  isReadOnly: boolean
  /** One that has just been made for the viewer. */
  token?: string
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

const IN_SHELL = 'Paste this into a shell.'
const NOT_TRIED = 'It was not tried with the server down, and a build may then fail.'

/** A namespace may be another client's choice, and these lines are pasted into a shell. */
function inUrl(namespace: string): string {
  const escaped = (sign: string): string => `%${sign.charCodeAt(0).toString(16)}`
  return encodeURIComponent(namespace)
    .replaceAll('%2F', '/')
    .replace(/[!'()*~]/g, escaped)
}

function inShell(word: string): string {
  return /^[\w./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`
}

export function exportOf(token: string): string {
  return `export CACHE_TOKEN=${inShell(token)}`
}

function snippetsFor(target: Target): Record<string, Snippet> {
  const { url: root, grpcUrl = '', namespace, needsToken, isReadOnly } = target
  const url = namespace === '' ? root : `${root}/${inUrl(namespace)}`
  const ifNamed = (...lines: string[]): string[] => (namespace === '' ? [] : lines)
  const ifWriter = (...lines: string[]): string[] => (isReadOnly ? [] : lines)
  const shell = (...lines: string[]): Snippet => ({ place: IN_SHELL, lines })
  const bearer = needsToken ? '|bearer-token=$CACHE_TOKEN' : ''
  const header = (flag: string): string[] =>
    needsToken ? [`--${flag}_header="Authorization=Bearer $CACHE_TOKEN"`] : []
  const bazel = (cache: string, ...more: string[]): Snippet => {
    const upload = isReadOnly ? ['--remote_upload_local_results=false'] : []
    const words = [
      `bazel build //... --remote_cache=${cache}`,
      ...header('remote'),
      ...upload,
      ...more,
    ]
    return shell(words.join(' \\\n  '))
  }
  const ownClient = [
    `export ARIA_CACHE_REMOTE=${url}${isReadOnly ? ' ARIA_CACHE_READONLY=1' : ''}`,
    'export ARIA_CACHE_AUTH_TOKEN=$CACHE_TOKEN',
  ]
  return {
    Bazel: bazel(url),
    'Bazel, with a page for each build': {
      needsGrpc: true,
      ...bazel(
        grpcUrl,
        ...ifNamed(
          `--remote_instance_name=${inShell(namespace)} --bes_instance_name=${inShell(namespace)}`,
        ),
        '--remote_local_fallback --incompatible_remote_local_fallback_for_remote_cache',
        `--bes_backend=${grpcUrl} --bes_upload_mode=fully_async`,
        ...header('bes'),
        `--bes_results_url=${root}/ui/builds/`,
        '--execution_log_compact_file=bazel-execution-log.zst',
      ),
    },
    'aria-cache run': shell(...ownClient, 'make CC="aria-run gcc"'),
    ccache: shell(
      `export CCACHE_REMOTE_STORAGE="${url}/kv${bearer}${isReadOnly ? '|read-only' : ''}"`,
    ),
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
        `    push = ${isReadOnly ? 'false' : "System.getenv('CI') != null"}`,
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
        `  -Dmaven.build.cache.remote.enabled=true -Dmaven.build.cache.remote.save.enabled=${!isReadOnly}`,
      ),
    },
    Turborepo: shell(
      `export TURBO_API=${root} TURBO_TEAM=${inShell(namespace || 'web')} TURBO_TOKEN=${needsToken ? '$CACHE_TOKEN' : 'none'}`,
      `turbo run build${isReadOnly ? ' --cache=local:rw,remote:r' : ''}`,
    ),
    Nx: {
      outage: 'While the server is down, Nx 24 builds on, but Nx 21 fails.',
      ...shell(
        `export NX_SELF_HOSTED_REMOTE_CACHE_SERVER=${url}`,
        'export NX_SELF_HOSTED_REMOTE_CACHE_ACCESS_TOKEN=$CACHE_TOKEN',
      ),
    },
    moon: {
      place: `Add this to .moon/workspace.yml.${namespace ? '' : ' It uses the namespace moon-outputs.'}`,
      lines: [
        'remote:',
        '  api: http',
        `  host: ${root}`,
        '  auth: { token: CACHE_TOKEN }',
        ...ifNamed(`  cache: { instanceName: ${JSON.stringify(namespace)} }`),
      ],
    },
    Go: shell(
      'export GOCACHEPROG="aria-cache go" GOFLAGS=-trimpath',
      ...ownClient,
      'go build ./...',
    ),
    Nix: {
      outage: 'Nix 2.8 cannot build while a cache that it has used is down.',
      ...shell(
        `# In Nix's netrc-file: machine ${new URL(url).hostname} login nix password, and CACHE_TOKEN's value.`,
        ...ifWriter(
          `nix copy --to '${url}/kv/nix?secret-key=KEY_FILE&compression=zstd' ./result || true`,
        ),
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
        ...(isReadOnly
          ? ['  set() {},']
          : [
              "  set: (key, value) => process.env.CI && fetch(endpoint + '/' + key.toString('hex'), {",
              "    method: 'PUT', headers, body: gzipSync(JSON.stringify(value)), signal: AbortSignal.timeout(10000),",
              '  }).then((answer) => answer.text()).catch(() => {}),',
            ]),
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
      `RUSH_BUILD_CACHE_WRITE_ALLOWED=${isReadOnly ? 0 : 1} rush build`,
    ),
    Xcode: shell(
      ...ownClient,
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
        ...ifNamed(`instance_name = ${namespace}`),
        ...ifWriter('[buck2]', 'default_allow_cache_upload = true'),
      ],
    },
    Pants: {
      ...shell(
        `export PANTS_REMOTE_STORE_ADDRESS=${grpcUrl}`,
        ...ifNamed(`export PANTS_REMOTE_INSTANCE_NAME=${inShell(namespace)}`),
        `export PANTS_REMOTE_CACHE_READ=true PANTS_REMOTE_CACHE_WRITE=${!isReadOnly}`,
        'export PANTS_REMOTE_OAUTH_BEARER_TOKEN=$CACHE_TOKEN',
      ),
      needsGrpc: true,
      outage: NOT_TRIED,
    },
  }
}

export function setUpsFor(target: Target): Map<string, { advice: string; text: string }> {
  const { needsToken, grpcUrl, token } = target
  const setUps = Object.entries(snippetsFor(target)).map(
    ([client, { place, lines, needsGrpc, outage }]) => {
      if (needsGrpc && !grpcUrl) {
        const advice = `This needs gRPC. Add this to the server's config.toml, and restart it.`
        return [client, { advice, text: '[grpc]\nlisten = "127.0.0.1:9092"' }] as const
      }
      // A file may be committed, so the token goes only into a shell.
      const isFilled = token !== undefined && place === IN_SHELL
      const advice = [needsToken && !isFilled && 'Set CACHE_TOKEN to your token.', place, outage]
        .filter(Boolean)
        .join(' ')
      const text = [...(isFilled ? [exportOf(token)] : []), ...lines]
        .filter((line) => needsToken || !line.includes('CACHE_TOKEN'))
        .join('\n')
      return [client, { advice, text }] as const
    },
  )
  return new Map(setUps)
}
