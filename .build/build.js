// Compiles src/ into dist/, unless dist/ was built from exactly these sources.
import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import fs from 'node:fs'
import { createRequire } from 'node:module'

const STAMP = 'dist/.sources'

/** For each file that imports `fs` or `path`, esbuild would copy all their properties at the start. */
const requiringOnce = {
  name: 'requiring-once',
  setup(build) {
    build.onResolve({ filter: /^node:(?:fs|os|path)$/ }, ({ path, namespace }) =>
      namespace === 'once' ? { path, external: true } : { path, namespace: 'once' },
    )
    build.onLoad({ filter: /./, namespace: 'once' }, ({ path }) => ({
      contents: `export default require('${path}')`,
    }))
  },
}

/** Only a remote run needs the generated messages, so a hit need not parse their code. */
const messagesApart = {
  name: 'messages-apart',
  setup(build) {
    build.onResolve({ filter: /\/proto\/generated\// }, ({ path }) => ({
      path: path.replace(/.*\/(.+)\.js$/, './proto/$1.cjs'),
      external: true,
    }))
  },
}

const licenceOf = (name) =>
  `/* Includes ${name}.\n\n${fs.readFileSync(`node_modules/${name}/LICENSE`)}*/`

const sources = fs
  .readdirSync('src', { recursive: true })
  .filter((name) => !/^proto[\\/]generated/.test(name))
  .map((name) => `src/${name}`)
const scripts = ['.build/build.js', '.build/generate-proto.js']
const hash = createHash('sha256')
for (const file of ['tsconfig.json', 'package.json', ...scripts, ...sources.sort()]) {
  if (fs.statSync(file).isFile()) hash.update(file).update(fs.readFileSync(file))
}
const stamp = hash.digest('hex')

if (!fs.existsSync(STAMP) || fs.readFileSync(STAMP, 'utf8') !== stamp) {
  fs.rmSync('dist', { recursive: true, force: true })
  const { generateProto } = await import('./generate-proto.js')
  generateProto()
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc')
  try {
    execFileSync(process.execPath, [tsc], { stdio: ['ignore', 2, 2] })
  } catch {
    process.exit(1) // The compiler has printed its errors.
  }
  const { build, buildSync } = await import('esbuild')
  await build({
    entryPoints: {
      'run.bundle': 'dist/cli/run-only.js',
      'go.bundle': 'dist/cli/go-only.js',
      'helper.bundle': 'dist/cli/helper.js',
    },
    outdir: 'dist/cli',
    outExtension: { '.js': '.cjs' },
    bundle: true,
    platform: 'node',
    packages: 'external',
    // Node's own modules are then required too, and not imported.
    supported: { 'dynamic-import': false },
    define: { 'import.meta.url': '__filename' },
    plugins: [requiringOnce, messagesApart],
  })
  buildSync({
    entryPoints: ['dist/proto/generated/*.js'],
    outdir: 'dist/cli/proto',
    outExtension: { '.js': '.cjs' },
    bundle: true,
    platform: 'node',
  })
  // Loading our 200 modules one by one would take a quarter of a server's start. Workers and the
  // index probe are found beside the code that starts them, so they go into the same folder.
  buildSync({
    entryPoints: [
      'cli/main',
      'cli/credential-helper',
      'cache/result-worker',
      'cluster/database/database-thread',
      'builds/log/log-thread',
      'server/worker-main',
      'store/disk/writer-thread',
      'store/disk/repair/index-probe',
    ].map((name) => `dist/${name}.js`),
    outdir: 'dist/cli',
    entryNames: '[name]',
    allowOverwrite: true,
    bundle: true,
    splitting: true,
    format: 'esm',
    platform: 'node',
    packages: 'external',
  })
  buildSync({
    entryPoints: ['app.tsx', 'app.css', 'index.html', 'icon.svg'].map(
      (name) => `src/dashboard/page/${name}`,
    ),
    outdir: 'dist/ui',
    bundle: true,
    minify: true,
    format: 'esm',
    loader: { '.html': 'copy', '.svg': 'copy' },
    footer: { js: ['preact', 'uplot'].map(licenceOf).join('\n') },
  })
  fs.copyFileSync('src/cli/aria-run.bash', 'dist/cli/aria-run')
  for (const file of ['aria-run', 'bin.cjs', 'main.js', 'credential-helper.js'])
    fs.chmodSync(`dist/cli/${file}`, 0o755)
  fs.writeFileSync(STAMP, stamp)
}
