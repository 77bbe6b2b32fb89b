import t from 'tap'
import { startS3 } from '../../support/s3.js'
import { openS3 } from '../../support/stores.js'
import { storeContract } from '../contract.js'

const s3 = await startS3(t)
storeContract(t, async (t) => openS3(t, await s3.newBucket()))
