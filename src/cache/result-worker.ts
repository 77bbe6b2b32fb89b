// The thread that runs the tasks on large results.
import v8 from 'node:v8'
import { type MessagePort, parentPort } from 'node:worker_threads'
import { RESULT_TASKS } from '../content/result-tasks.js'
import { CacheError, messageOf } from '../errors.js'
import type { Answer, Question } from './result-task-runner.js'

const PAGE_ITEMS = 1000

function answerTo({ name, args }: Question): Answer {
  const task = RESULT_TASKS[name] as (...args: unknown[]) => object | undefined
  const outcome = task(...v8.deserialize(args))
  const fields = Object.entries(outcome ?? {})
  const rest = fields.map(([key, value]) => [key, Array.isArray(value) ? [] : value])
  const pages: [string, Uint8Array][] = []
  for (const [key, list] of fields) {
    for (let at = 0; Array.isArray(list) && at < list.length; at += PAGE_ITEMS) {
      pages.push([key, v8.serialize(list.slice(at, at + PAGE_ITEMS))])
    }
  }
  return { outcome: v8.serialize(outcome && Object.fromEntries(rest)), pages }
}

const port = parentPort as MessagePort
port.on('message', (question: Question) => {
  let answer: Answer
  try {
    answer = answerTo(question)
  } catch (error) {
    answer = {
      code: error instanceof CacheError ? error.code : undefined,
      message: messageOf(error),
    }
  }
  const parts = 'outcome' in answer ? [answer.outcome, ...answer.pages.map(([, page]) => page)] : []
  port.postMessage(
    answer,
    parts.map(({ buffer }) => buffer as ArrayBuffer),
  )
})
