import { ADMIN, purge, writer } from '../support/api.js'
import { blake3, eventually, MIB, sha256, text } from '../support/data.js'

export const PURGE_TOKENS = [ADMIN, writer('leaked'), writer('leaked-not'), writer('ci')]

/** Three writers store every kind of entry through one replica, and one writer is purged. */
export async function checkPurgeByWriter(t, [first, second]) {
  const written = []
  for (const name of ['leaked', 'leaked-not', 'ci']) {
    for (const prefix of ['', '/pr/ü 1'].map(encodeURI)) {
      const blobs = [text(100), text(MIB)].map((bytes) => [`cas/${blake3(bytes)}`, bytes])
      const others = [
        `ac/${sha256(name)}`,
        `kv/a/${name}`,
        `v1/cache/${name}`,
        `v8/artifacts/${name}`,
      ]
      for (const [route, body = name] of [...blobs, ...others.map((route) => [route])]) {
        await first.as(name).put(`${prefix}/${route}`, body)
        written.push({ name, path: `${prefix}/${route}` })
      }
    }
  }
  const served = async (replica) => {
    const answers = await Promise.all(written.map(({ path }) => replica.as('ci').get(path)))
    return written.filter((_, at) => answers[at].status === 200)
  }
  const admin = second.as(ADMIN.token)
  t.has(await purge(admin, { writer: 'leaked', dryRun: true }), { matched: 12, deleted: 0 })
  for (const replica of [first, second])
    t.same(await served(replica), written, 'a dry run keeps all')

  t.has(await purge(admin, { writer: 'leaked' }), { state: 'done', scanned: 36, deleted: 12 })
  const rest = written.filter(({ name }) => name !== 'leaked')
  t.same(await served(second), rest)
  await eventually(
    'the other replica hears',
    async () => (await served(first)).length <= rest.length,
  )
  t.same(await served(first), rest)
}
