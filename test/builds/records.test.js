// One file for both databases, since each file starts its own PostgreSQL.

import { databaseCases } from '../database/cases.js'
import { onBothDatabases } from '../support/records.js'
import { explainCases } from './records/explain-cases.js'
import { pruningCases } from './records/pruning-cases.js'
import { reportCases } from './records/report-cases.js'

const test = await onBothDatabases()
for (const cases of [databaseCases, reportCases, explainCases, pruningCases]) cases(test)
