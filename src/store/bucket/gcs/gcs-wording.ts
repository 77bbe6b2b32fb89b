import { messageOf } from '../../../errors.js'
import type { BucketFailure } from '../driver/failure.js'
import type { Service } from '../driver/standard-trial.js'
import type { GcsConnection } from './gcs-connection.js'

/** What the trial at start says of GCS. */
export function gcsWording(connection: GcsConnection): Omit<Service, 'keeperOf'> {
  const { options, auth, sendsCredentials } = connection
  function adviceOn({ fault, status, isUnreachable }: BucketFailure): string | undefined {
    if (isUnreachable) return 'GCS cannot be reached. Check storage.gcs.endpoint'
    if (fault === 'noSuchBucket')
      return 'the bucket does not exist. Create it, or correct storage.gcs.bucket'
    if (status !== 401) return undefined
    return sendsCredentials
      ? 'the credentials were refused'
      : 'it wants credentials, which are sent only to a storage.gcs.endpoint with https://'
  }
  return {
    table: 'storage.gcs',
    noun: 'bucket',
    bucket: options.bucket,
    permissions: {
      list: 'storage.objects.list',
      create: 'storage.objects.create',
      read: 'storage.objects.get',
      touch: 'storage.objects.update',
      delete: 'storage.objects.delete',
    },
    permissionsHint: 'The role roles/storage.objectUser on the bucket has all that is needed',
    advice(failure) {
      const advice = adviceOn(failure)
      return advice && `${advice}. ${failure.message}`
    },
    async findCredentials() {
      if (!sendsCredentials) return
      await auth.getRequestHeaders().catch((error) => {
        throw new Error(
          'no Google credentials work. Give the process an identity, or set GOOGLE_APPLICATION_CREDENTIALS. ' +
            `The SDK said ${JSON.stringify(messageOf(error).slice(0, 600))}`,
        )
      })
    },
  }
}
