// A thread that walks the jobs it is sent.
import { type MessagePort, parentPort, workerData } from 'node:worker_threads'
import { type GitErrorCode, toGitError } from '../../errors.js'
import type { Settings } from './examiner.js'
import type { Job } from './forest.js'
import { Walker } from './walker.js'

export interface WorkerData {
  fd: number
  settings: Settings
}

/** Findings, then either 'done' or why the job failed. */
export type Reply = Uint8Array | 'done' | { code: GitErrorCode; message: string }

const { fd, settings } = workerData as WorkerData
const port = parentPort as MessagePort
const reply = (message: Reply): void => port.postMessage(message)
const walker = new Walker(fd, settings, (records) => {
  const copy = new Uint8Array(records)
  port.postMessage(copy, [copy.buffer])
})

port.on('message', (job: Job) => {
  try {
    for (const steps = walker.walk(job); !steps.next().done;);
    reply('done')
  } catch (error) {
    const { code, message } = toGitError(error, 'IO_ERROR', 'cannot resolve deltas')
    reply({ code, message })
  }
})
