import { RECORD_CASES } from '../builds/records/cases.js'
import { onBothDatabases } from '../support/records.js'

const test = await onBothDatabases('postgres')
for (const cases of RECORD_CASES) cases(test)
