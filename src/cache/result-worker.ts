// The thread that runs the tasks on large results.
import { serveInThread } from '../concurrency/calls/thread.js'
import { RESULT_TASKS } from '../content/result-tasks.js'

const PAGE_ITEMS = 1000

/**
 * The outcome's lists are empty. Their items go to `addPage`, since reading a long list at once
 * would hold the caller's event loop too.
 */
async function run(
  name: keyof typeof RESULT_TASKS,
  args: unknown[],
  addPage: (list: string, items: unknown[]) => Promise<void>,
): Promise<object | undefined> {
  const task = RESULT_TASKS[name] as (...args: unknown[]) => Record<string, unknown> | undefined
  const outcome = task(...args)
  if (!outcome) return undefined
  for (const [key, list] of Object.entries(outcome)) {
    if (!Array.isArray(list)) continue
    for (let at = 0; at < list.length; at += PAGE_ITEMS) {
      await addPage(key, list.slice(at, at + PAGE_ITEMS))
    }
    outcome[key] = []
  }
  return outcome
}

export type ResultThreadCalls = { run: typeof run }

serveInThread<ResultThreadCalls>({ run })
