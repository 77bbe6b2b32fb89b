import t from 'tap'
import { commandChanges } from '../../dist/builds/explain/command-changes.js'
import { Fingerprints } from '../../dist/builds/fingerprints.js'

const textOf = (args, env = {}, key = 'key') =>
  new Fingerprints(key).commandOf({ args, env: Object.entries(env), platform: [] }).body()
const argsOf = (...given) =>
  JSON.parse(textOf(...given)).args.map((arg) => arg.replace(/:\w{12}\)/g, ')'))

t.test(
  "a variable's value becomes its name, however short it is and however it is quoted",
  async (t) => {
    const cases = [
      ['hunter2', '-DX=hunter2!', '-DX=$V!'],
      ['/zq+ab/cd==', '--in=/zq+ab/cd==', '--in=$V'],
      ['/zq+ab/cd==', 'u?k=%2Fzq%2Bab%2Fcd%3D%3D', 'u?k=$V'],
      ["it's a secret", "echo 'it'\\''s a secret' >o", "echo '$V' >o"],
      ['a b$c"d', 'echo a\\ b\\$c\\"d', 'echo $V'],
      ['one\ntwo', '{"k":"one\\ntwo"}', '{"k":"$V"}'],
      ['731', 'use 731 -x7310', 'use $V -x7310'],
      ['7', 'V=7 -O7 7', 'V=$V -O7 7'],
    ]
    for (const [V, arg, kept] of cases) t.same(argsOf([arg], { V }), [kept], arg)
    t.same(argsOf(['-p', 'x', 'xz'], { MY_TOKEN: 'x' }), ['-p', '$MY_TOKEN', 'xz'])
    t.same(argsOf(['a', 'two', 'words'], { V: 'two words' }), ['a', '$V', '$V'])
    t.same(argsOf(['long-secret'], { PART: 'long', WHOLE: 'long-secret' }), ['$WHOLE'])
    const many = Object.fromEntries(
      Array.from({ length: 600 }, (_, at) => [`V${at}`, `value-${at}`]),
    )
    t.notMatch(textOf(['value-599'], many), /value-/)
    t.not(textOf([], many), textOf([], { ...many, V599: 'other' }))
  },
)

t.test('what looks like a secret is hidden, though no variable has it', async (t) => {
  const cases = [
    ['--password=zq p@zq'],
    ['--api-key', 'zq'],
    ['-DAUTH_TOKEN=\\"zq\\"'],
    ['git clone https://me:zq@zq@host/x'],
    ['https://zq@host'],
    ['sh -c "x --token zq"'],
    ["x SECRET='zq zq' y"],
    ['-H', 'Authorization: token zq'],
    ['{"password": "zq zq"}'],
    ['x Bearer zq'],
  ]
  for (const args of cases) t.notMatch(textOf(args), /zq/, args.join(' '))
  const plain = ['gcc', '-c', 'src/token.c', 'https://example.com/x']
  t.same(argsOf(plain), plain)
})

t.test('hashes depend on the key, and a cause shows none', async (t) => {
  t.not(textOf([], { V: 'x' }, 'one'), textOf([], { V: 'x' }, 'two'))
  t.same(commandChanges(textOf(['--token=a']), textOf(['--token=b'])), [
    { kind: 'arguments', change: 'changed', argument: '--token=(hidden)', was: '--token=(hidden)' },
  ])
})

t.test('hostile arguments take little time', async (t) => {
  const env = Object.fromEntries(
    Array.from({ length: 500 }, (_, at) => [`KEY${at}`, 'a'.repeat(at)]),
  )
  const cpu = process.cpuUsage()
  for (const part of ['a', 'token', 'token="', '://', '-token ', '\\', 'bazel-out/', 'cookie:'])
    t.ok(textOf([part.repeat(8000 / part.length), part.repeat(100_000)], env).length < 100_000)
  t.ok(process.cpuUsage(cpu).user < 3e6)
})
