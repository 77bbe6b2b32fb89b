import t from 'tap'
import { AccessFiles } from '../../dist/auth/access-files.js'
import { Authenticator } from '../../dist/auth/authenticator.js'
import { validateSettings } from '../../dist/config/validate.js'
import { startIssuer } from '../support/issuer.js'

const resolved = (auth) => new AccessFiles([]).resolve(validateSettings({ auth }), false)
const identify = (authenticator, token) => authenticator.identify(`Bearer ${token}`, () => {})
const CI = { name: 'ci', token: 'ci-secret' }

/** Like a database, it has to wait for every answer. */
const people = {
  takes: 'token',
  reload() {},
  identify: async ({ token }) => (token === 'of-ada' ? { name: 'ada', grants: {} } : undefined),
}

t.test('a source that waits holds up no static token, and passes on what it lacks', async (t) => {
  const issuer = await startIssuer(t)
  const oidc = [issuer.settings([{ claims: { sub: 'job' } }])]
  const authenticator = new Authenticator(resolved({ tokens: [CI], oidc }), [people])
  t.equal(identify(authenticator, CI.token).name, 'ci')
  t.equal((await identify(authenticator, 'of-ada')).name, 'ada')
  t.equal((await identify(authenticator, await issuer.sign({}))).name, 'test:job')
})

t.test('a token is ignored only while no source takes any', async (t) => {
  const without = new Authenticator(resolved({}))
  t.same([identify(without, 'any').name, without.isShut], ['anonymous', true])
  const withPeople = new Authenticator(resolved({}), [people])
  t.notOk(withPeople.isShut)
  await t.rejects(identify(withPeople, 'any'), { reason: 'invalid', message: 'unknown token' })
})

t.test('a reload takes away even the token that was used last', async (t) => {
  const other = { name: 'other', token: 'other-secret' }
  const authenticator = new Authenticator(resolved({ tokens: [CI, other] }))
  t.equal(identify(authenticator, CI.token).name, 'ci')
  authenticator.reload(resolved({ tokens: [other] }))
  t.throws(() => identify(authenticator, CI.token), { reason: 'invalid' })
})
