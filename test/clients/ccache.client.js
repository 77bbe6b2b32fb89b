import t from 'tap'
import { CCACHE, compile } from '../support/ccache.js'
import { spawnServer } from '../support/servers.js'
import { needs, READ_TOKEN, TOKEN_ENV, WRITE_TOKEN } from '../support/tools.js'

for (const [layout, path] of [
  ['bazel', ''],
  ['subdirs', '/kv'],
]) {
  t.test(`ccache hits with layout=${layout}`, needs(CCACHE, 'gcc'), async (t) => {
    const server = await spawnServer(t, { env: TOKEN_ENV })
    const storage = `${server.url}${path}|layout=${layout}|connect-timeout=5000|bearer-token=`
    // The second version rewrites the manifest of the first, under the same key.
    const built = [await compile(storage + WRITE_TOKEN, 1), await compile(storage + WRITE_TOKEN, 2)]
    for (const [n, first] of built.entries()) {
      const second = await compile(`${storage}${READ_TOKEN}|read-only`, n + 1)
      t.same(
        [first.cache_miss, second.direct_cache_hit, second.remote_storage_error],
        ['1', '1', '0'],
      )
      t.ok(second.object.equals(first.object))
    }
    t.equal(await server.metric('ac_conflicts_total'), 0)
  })
}
