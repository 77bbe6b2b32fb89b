// A small project for each tool. Each function builds it on a clean machine, against a server and
// with a token. It resolves to the tool's output and to what was built, and throws if the tool fails.
import fs from 'node:fs'
import { filesIn, sha256, tempDir, writeFiles } from './data.js'
import { documented } from './documented.js'
import { succeed } from './servers.js'
import { TOOL_PATH, TOOLS_DIR, WRITE_TOKEN } from './tools.js'

const json = JSON.stringify

/** Random outputs, so equal ones can only have come from the cache. One is too large for a batch. */
const BUILD = `mkdir -p dist/deep
head -c 100 /dev/urandom >dist/small
head -c 600000 /dev/urandom | base64 >dist/deep/medium
head -c 6000000 /dev/urandom | base64 >dist/deep/large
echo built
`

async function build(files, script, env, outputDir = 'dist') {
  const cwd = writeFiles(tempDir(), files)
  const commit =
    'git init -qb master && git add -A && git -c user.name=t -c user.email=t commit -qm t'
  const { output } = await succeed('sh', ['-ec', `${commit}\n${script}`], {
    cwd,
    env: { PATH: TOOL_PATH, CI: 'true', NO_COLOR: '1', ...env },
  })
  const built = filesIn(`${cwd}/${outputDir}`).map((file) => [
    file.slice(cwd.length),
    sha256(fs.readFileSync(file)),
  ])
  return { output, built }
}

/** For set-ups that write only in CI. */
const asHolderOf = (token) => ({
  CACHE_TOKEN: token,
  CI: token === WRITE_TOKEN ? 'true' : undefined,
})

export function gradle(
  server,
  token,
  setUp = documented('Gradle', server).replace('Protocol = false', 'Protocol = true'),
) {
  const files = {
    'build.sh': BUILD,
    'build.gradle': `tasks.register('make', Exec) {
  commandLine 'sh', 'build.sh'
  inputs.file('build.sh').withPathSensitivity(PathSensitivity.RELATIVE)
  outputs.dir 'dist'
  outputs.cacheIf { true }
}
`,
    'settings.gradle': `rootProject.name = 'app'\n${setUp}`,
    'gradle.properties': 'org.gradle.jvmargs=-XX:TieredStopAtLevel=1\n',
  }
  return build(files, 'gradle --no-daemon --build-cache --console=plain make', {
    ...asHolderOf(token),
    GRADLE_USER_HOME: tempDir(),
    JAVA_OPTS: '-XX:TieredStopAtLevel=1',
  })
}

export function sccache(server, token, setUp = documented('sccache', server)) {
  const files = { 'a.c': 'const char table[99999] = "a";\n', 'dist/.keep': '' }
  // Stopping the daemon prints its figures.
  const script = `trap 'sccache --stop-server || true' EXIT
${setUp}
sccache gcc -c a.c -o dist/a.o`
  return build(files, script, {
    CI_TOKEN: token,
    CACHE_TOKEN: token,
    SCCACHE_SERVER_UDS: `${tempDir()}/socket`,
  })
}

export function turborepo({ url }, token, env) {
  const files = {
    '.gitignore': 'dist\n.turbo\n',
    'package.json': json({ name: 'root', packageManager: 'npm@10.0.0', workspaces: ['app'] }),
    'package-lock.json': json({ lockfileVersion: 3, packages: { '': {}, app: {} } }),
    'turbo.json': json({
      remoteCache: { signature: true },
      tasks: { build: { outputs: ['dist/**'] } },
    }),
    'app/package.json': json({ name: 'app', scripts: { build: 'sh build.sh' } }),
    'app/build.sh': BUILD,
  }
  const variables = {
    TURBO_API: url,
    TURBO_TEAM: 'web',
    TURBO_TOKEN: token,
    TURBO_REMOTE_CACHE_SIGNATURE_KEY: 'k'.repeat(32),
    TURBO_TELEMETRY_DISABLED: '1',
    TURBO_NO_UPDATE_NOTIFIER: '1',
  }
  return build(files, 'turbo run build', { ...variables, ...env }, 'app/dist')
}

export function nx({ url }, token) {
  const target = { command: 'sh build.sh', cache: true, outputs: ['{workspaceRoot}/dist'] }
  const files = {
    '.gitignore': 'dist\n.nx\n',
    'package.json': '{"name":"root"}',
    'nx.json': '{"analytics":false}',
    'app/project.json': json({ name: 'app', targets: { build: target } }),
    'build.sh': BUILD,
  }
  return build(files, 'nx run app:build', {
    NX_DAEMON: 'false',
    NX_NO_CLOUD: 'true',
    NX_TUI: 'false',
    NODE_PATH: `${TOOLS_DIR}/node_modules`,
    NX_SELF_HOSTED_REMOTE_CACHE_SERVER: url,
    NX_SELF_HOSTED_REMOTE_CACHE_ACCESS_TOKEN: token,
  })
}

export function moon({ url, grpcUrl }, token, { api = 'grpc', compression = 'none' } = {}) {
  const remote = {
    api,
    host: api === 'http' ? url : grpcUrl,
    auth: { token: 'CACHE_TOKEN' },
    cache: { compression },
  }
  const files = {
    '.gitignore': 'dist\n.moon/cache\n',
    '.moon/workspace.yml': json({ projects: { app: 'app' }, telemetry: false, remote }),
    'app/moon.yml': json({
      tasks: { build: { script: 'sh build.sh', inputs: ['build.sh'], outputs: ['dist'] } },
    }),
    'app/build.sh': BUILD,
  }
  return build(files, 'moon run app:build', { CACHE_TOKEN: token, PROTO_OFFLINE: '1' }, 'app/dist')
}

export function rush(server, token) {
  const files = {
    'rush.json': json({
      rushVersion: '5.179.0',
      pnpmVersion: '9.0.0',
      suppressNodeLtsWarning: true,
      projects: [{ packageName: 'app', projectFolder: 'app' }],
    }),
    'common/config/rush/build-cache.json': documented('Rush', server),
    'app/package.json': json({ name: 'app', version: '1.0.0', scripts: { build: 'sh build.sh' } }),
    'app/build.sh': BUILD,
    'app/config/rush-project.json': json({
      operationSettings: [{ operationName: 'build', outputFolderNames: ['dist'] }],
    }),
    '.gitignore': 'dist\ntemp\nrush-logs\n',
    // What `rush install` would leave, which needs a registry.
    'common/temp/last-link.flag': '{}',
    'app/.rush/temp/shrinkwrap-deps.json': '{}',
  }
  const env = {
    RUSH_BUILD_CACHE_CREDENTIAL: `Bearer ${token}`,
    RUSH_ALLOW_WARNINGS_IN_SUCCESSFUL_BUILD: '1',
    RUSH_BUILD_CACHE_WRITE_ALLOWED: token === WRITE_TOKEN ? '1' : '0',
  }
  return build(files, 'rush build', env, 'app/dist')
}

export function metro(server, token, setUp = documented('Metro', server)) {
  const modules = fs.realpathSync(`${TOOLS_DIR}/node_modules`)
  const files = {
    'package.json': '{"name":"app"}',
    'index.js': 'console.log(require("./word"))',
    'word.js': 'module.exports = "bundled"',
    'dist/.keep': '',
    'metro.config.js': `${setUp}
Object.assign(module.exports, {
  watchFolders: [__dirname, '${modules}/metro-runtime'],
  resolver: { useWatchman: false, nodeModulesPaths: ['${modules}'] },
  maxWorkers: 1,
})`,
  }
  const env = { ...asHolderOf(token), NODE_PATH: modules }
  return build(files, 'metro build index.js --out dist/bundle.js', env)
}
