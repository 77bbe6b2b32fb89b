// The thread that reads one execution log, under a cap on its memory.
import { serveInThread } from '../../concurrency/calls/thread.js'
import { readLog } from './read-log.js'

export interface LogThreadCalls {
  readLog: typeof readLog
}

serveInThread<LogThreadCalls>({ readLog })
