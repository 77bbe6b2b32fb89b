// S3's run is part of `npm test`.
import t from 'tap'
import { storeContract } from '../../store/contract.js'
import { newBucket, onEachService } from '../../support/bucket.js'

const suite = (t, service) => storeContract(t, async (t) => (await newBucket(t, service)).open())
onEachService(t, 7, suite, ['Azure', 'GCS'])
