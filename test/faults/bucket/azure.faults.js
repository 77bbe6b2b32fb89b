import t from 'tap'
import { azureError } from '../../support/azure.js'
import { newBucket, onEachService } from '../../support/bucket.js'

onEachService(
  t,
  4,
  (t, azure) => {
    async function startWith(t, intercept, more) {
      const bucket = await newBucket(t, azure)
      bucket.intercept(intercept)
      return bucket.serve(more)
    }

    t.test('the start names what is wrong with the settings', async (t) => {
      for (const [more, cause] of [
        [{ container: 'absent' }, /"absent": the container does not exist/],
        [{ container: undefined }, /storage\.azure\.container: is missing/],
        [{ account: 'https://builds.blob.core.windows.net' }, /account: must be the name alone/],
        [{ account_key: btoa('wrong') }, /the credentials were refused/],
        [
          { account_key: 'AccountName=builds;AccountKey=c2VjcmV0' },
          /^(?!.*c2VjcmV0).*not a connection string/s,
        ],
        [{ account_key: undefined }, /endpoint: must start with https:/],
        [{ endpoint: `${azure.url}/builds?sig=c2VjcmV0` }, /^(?!.*c2VjcmV0).*must have no query/s],
        [{ endpoint: 'http://127.0.0.1:999/builds' }, /Azure cannot be reached/],
        [
          { endpoint: 'https://127.0.0.1:999/builds', account_key: undefined },
          /no Azure credentials work/,
        ],
        [{ prefix: '../other' }, /prefix: must have no backslash/],
      ]) {
        await t.rejects(startWith(t, undefined, more), cause)
      }
    })

    t.test('the start names each permission that is missing', async (t) => {
      const denying =
        (...kinds) =>
        ({ kind }) =>
          kinds.includes(kind) && azureError(403)
      await t.rejects(
        startWith(t, denying('put', 'delete')),
        /lack \S+blobs\/write, \S+blobs\/delete for .*Storage Blob Data Contributor/,
      )
      await t.rejects(startWith(t, denying('list', 'get')), /lack \S+blobs\/read for/)
    })

    t.test(
      'an account that keeps what is deleted is refused, unless that is allowed',
      async (t) => {
        async function versioning({ kind, pass }) {
          const answer = await pass()
          if (kind === 'put') answer.headers['x-ms-version-id'] = new Date().toISOString()
          return answer
        }
        async function softDelete({ url, pass }) {
          const answer = await pass()
          if (url.searchParams.get('include') !== 'deleted') return answer
          const blob = `<Blob><Name>${url.searchParams.get('prefix')}</Name><Deleted>true</Deleted><Properties/></Blob>`
          return { ...answer, body: answer.body.replace('<Blobs/>', `<Blobs>${blob}</Blobs>`) }
        }
        await t.rejects(
          startWith(t, versioning),
          /its versioning keeps what is deleted.*storage\.azure\.allow_versioning/,
        )
        await t.rejects(startWith(t, softDelete), /its soft delete keeps what is deleted/)
        await t.resolves(startWith(t, softDelete, { allow_versioning: true }))
      },
    )

    t.test('a lease on a blob is a failure, and never taken for a rival write', async (t) => {
      const server = await startWith(
        t,
        ({ kind, name }) =>
          kind === 'put' && name.includes('/kv/') && azureError(412, 'LeaseIdMissing'),
      )
      t.match(await server.put('/kv/a', 'a'), {
        status: 503,
        text: /PutBlob failed \(LeaseIdMissing\)/,
      })
    })
  },
  ['Azure'],
)
