import { databaseCases } from '../../database/cases.js'
import { explainCases } from './explain-cases.js'
import { pruningCases } from './pruning-cases.js'
import { reportCases } from './report-cases.js'

/** The one set of tests that both databases pass. */
export const RECORD_CASES = [databaseCases, reportCases, explainCases, pruningCases]
