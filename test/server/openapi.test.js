import { Validator } from '@seriousme/openapi-schema-validator'
import t from 'tap'
import { startServer } from '../support/servers.js'

t.test('the OpenAPI document is valid, and declares each parameter of a path', async (t) => {
  const server = await startServer(t, { storage: { backend: 'memory' } })
  const document = JSON.parse((await server.get('/api/v1/openapi.json')).text)
  t.same(await new Validator().validate(structuredClone(document)), { valid: true })

  const undeclared = Object.entries(document.paths).filter(
    ([path, { parameters = [], ...methods }]) =>
      Object.values(methods).some((method) => {
        const declared = [...parameters, ...method.parameters].filter((one) => one.in === 'path')
        return (
          declared.map(({ name }) => `{${name}}`).join() !== (path.match(/\{\w+\}/g) ?? []).join()
        )
      }),
  )
  t.same(undeclared, [])
})

t.test('a route is listed with a namespace before it if it takes one', async (t) => {
  const server = await startServer(t, { storage: { backend: 'memory' } })
  const { paths } = JSON.parse((await server.get('/api/v1/openapi.json')).text)
  const isMounted = (path) => `/{namespace}${path}` in paths
  const mounted = ['/v1/removals', '/status', '/api/v1/token/exchange', '/cas/{hash}', '/kv/{path}']
  t.same([...mounted, '/', '/metrics', '/api/v1/purge'].filter(isMounted), mounted)
})
