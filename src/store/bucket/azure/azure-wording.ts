import { StorageOAuthScopes } from '@azure/storage-blob'
import { messageOf } from '../../../errors.js'
import type { Service } from '../driver/standard-trial.js'
import type { AzureConnection } from './azure-connection.js'

const BLOBS = 'Microsoft.Storage/storageAccounts/blobServices/containers/blobs'
const REFUSED = 'the credentials were refused. Check storage.azure.account and its key or identity'

const ADVICE: Record<string, string> = {
  ContainerNotFound: 'the container does not exist. Create it, or correct storage.azure.container',
  AuthenticationFailed: REFUSED,
  InvalidAuthenticationInfo: REFUSED,
  AuthorizationFailure: `${REFUSED}, and that the account's firewall admits this machine`,
  KeyBasedAuthenticationNotPermitted:
    'the account takes no keys. Remove storage.azure.account_key, and give the process an identity',
}

const UNREACHABLE =
  'Azure cannot be reached. Check storage.azure.account and storage.azure.endpoint'

/** What the trial at start says of Azure. */
export function azureWording({ options, credential }: AzureConnection): Omit<Service, 'keeperOf'> {
  const [read, write] = [`${BLOBS}/read`, `${BLOBS}/write`]
  return {
    table: 'storage.azure',
    noun: 'container',
    bucket: options.container,
    permissions: { list: read, read, create: write, touch: write, delete: `${BLOBS}/delete` },
    permissionsHint:
      'The role Storage Blob Data Contributor on the container has all that is needed',
    advice({ fault, isUnreachable, message }) {
      const advice = isUnreachable ? UNREACHABLE : ADVICE[fault]
      return advice && `${advice}. ${message}`
    },
    async findCredentials() {
      if (!('getToken' in credential)) return
      await credential.getToken(StorageOAuthScopes).catch((error) => {
        throw new Error(
          'no Azure credentials work. Give the process an identity, or set storage.azure.account_key. ' +
            `The SDK said ${JSON.stringify(messageOf(error).slice(0, 2000))}`,
        )
      })
    },
  }
}
