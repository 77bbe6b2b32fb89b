// Writes the reports and the logs of two builds of a C++ project into a folder. In the second, one
// header has changed that every library depends on.
import fs from 'node:fs'
import { seeded, sha256 } from '../../support/data.js'
import { LogWriter } from '../../support/execution-log.js'

const [dir, actionCount] = process.argv.slice(2)
/** A library is so many compiles, and a link against all that it depends on. */
const SOURCES = 4
const REPORT_ACTIONS = 1000
const OUT = 'bazel-out/k8-fastbuild/bin'
const ENV = { PATH: '/bin:/usr/bin:/usr/local/bin', PWD: '/proc/self/cwd' }
const FLAGS = [
  ...'-U_FORTIFY_SOURCE -fstack-protector -Wall -Wunused-but-set-parameter -fPIC'.split(' '),
  ...'-fno-omit-frame-pointer -std=c++17 -fno-canonical-system-headers'.split(' '),
  ...['DATE', 'TIME', 'TIMESTAMP'].map((name) => `-D__${name}__="redacted"`),
  ...'abseil-cpp protobuf grpc boringssl zlib re2 fmt googletest'
    .split(' ')
    .flatMap((name) => ['-iquote', `external/${name}+`, '-iquote', `${OUT}/external/${name}+`]),
]

async function writeBuild(buildId, version) {
  const log = new LogWriter()
  const tools = log.set(
    Array.from({ length: 2000 }, (_, at) => log.file(`external/gcc/include/h${at}.h`, `${at}`)),
  )
  const actions = []
  const run = (target, mnemonic, args, output, files, sets) => {
    const action = sha256(output + version)
    const made = log.file(output, action)
    const inputs = log.set(files, [...sets, tools])
    log.spawn({
      action,
      target,
      mnemonic,
      args,
      env: ENV,
      inputs,
      tools,
      outputs: [made],
      ranMs: 900,
    })
    const facts = {
      args,
      env: Object.entries(ENV),
      platform: [],
      output,
      inputRoot: sha256(action),
    }
    actions.push({
      action,
      target,
      mnemonic,
      atMs: 0,
      lookup: 'miss',
      isStored: true,
      ranMs: 900,
      downloadedBytes: 0,
      uploadedBytes: 20_000 + actions.length,
      facts,
    })
    return made
  }
  const libraries = [
    { headers: log.set([log.file('base/config.h', version)]), archives: log.set([]) },
  ]
  while (actions.length < actionCount) {
    const at = libraries.length
    const path = `services/area${at % 97}/component${at}`
    const target = `//${path}:library`
    const choices = seeded(at, 12)
    const deps = [...new Set([0, 4, 8].map((place) => libraries[choices.readUInt32LE(place) % at]))]
    const names = Array.from({ length: SOURCES }, (_, one) => `${path}/part${one}`)
    const headers = log.set(
      names.map((name) => log.file(`${name}.h`, name)),
      deps.map((dep) => dep.headers),
    )
    const objects = names.map((name) => {
      const object = `${OUT}/${name}.pic.o`
      const own = [
        '-MD',
        '-MF',
        `${OUT}/${name}.pic.d`,
        `-frandom-seed=${object}`,
        '-c',
        `${name}.cc`,
      ]
      const args = ['/usr/bin/gcc', ...FLAGS, ...own, '-o', object]
      return run(target, 'CppCompile', args, object, [log.file(`${name}.cc`, name)], [headers])
    })
    const below = deps.map((dep) => dep.archives)
    const output = `${OUT}/${path}/library.so`
    const args = [
      '/usr/bin/gcc',
      '-shared',
      '-o',
      output,
      ...names.map((name) => `${OUT}/${name}.pic.o`),
    ]
    libraries.push({
      headers,
      archives: log.set([run(target, 'CppLink', args, output, objects, below)], below),
    })
  }
  fs.writeFileSync(`${dir}/${buildId}.zst`, await log.finish())
  fs.mkdirSync(`${dir}/${buildId}`)
  const sender = { buildId, credential: 'ci', namespace: 'main', mayWrite: true }
  const reach = { fallbacks: [], readable: ['*'] }
  for (let at = 0; at < actions.length; at += REPORT_ACTIONS) {
    const report = { sender, reach, tool: 'bazel', actions: actions.slice(at, at + REPORT_ACTIONS) }
    fs.writeFileSync(`${dir}/${buildId}/${String(at).padStart(9, '0')}`, JSON.stringify(report))
  }
}

await writeBuild('first', 'one')
await writeBuild('changed', 'two')
