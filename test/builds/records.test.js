import { onBothDatabases } from '../support/records.js'
import { RECORD_CASES } from './records/cases.js'

const test = await onBothDatabases('sqlite')
for (const cases of RECORD_CASES) cases(test)
