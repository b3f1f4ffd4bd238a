// The entry point of a worker thread. It runs a `DeltaResolver` on each job that it receives.
import { fstatSync, openSync } from 'node:fs'
import { type MessagePort, parentPort, workerData } from 'node:worker_threads'
import { type GitErrorCode, toGitError } from '../../errors.js'
import { encodePath } from '../../util/text.js'
import type { DeltaJob } from './delta-forest.js'
import { DeltaResolver } from './delta-resolver.js'
import type { IndexerSettings } from './object-checker.js'

export interface WorkerData {
  /** The pack, as the main thread has it open. */
  file: { fd: number; path: string; dev: bigint; ino: bigint }
  settings: IndexerSettings
}

/** 'no-pack', or 'ready'. Then for each job: buffers of records, followed by 'done' or an error. */
export type Reply =
  'no-pack' | 'ready' | Uint8Array | 'done' | { code: GitErrorCode; message: string }

const { file, settings } = workerData as WorkerData
const port = parentPort as MessagePort
const reply = (message: Reply): void => port.postMessage(message)

function isThePack(fd: number): boolean {
  try {
    const { dev, ino } = fstatSync(fd, { bigint: true })
    return dev === file.dev && ino === file.ino
  } catch {
    return false
  }
}

/**
 * Deno gives each thread its own descriptors, and closes them when the thread ends. The file is gone
 * if indexing has stopped while the thread started. That must not throw, since Deno would print it.
 */
function openPack(): number | undefined {
  if (isThePack(file.fd)) return file.fd
  try {
    const fd = openSync(encodePath(file.path), 'r')
    return isThePack(fd) ? fd : undefined
  } catch {
    return undefined
  }
}

function serveJobs(fd: number): void {
  const deltaResolver = new DeltaResolver(fd, settings, (records) => {
    const copy = new Uint8Array(records)
    port.postMessage(copy, [copy.buffer])
  })
  port.on('message', (job: DeltaJob) => {
    try {
      for (const steps = deltaResolver.resolve(job); !steps.next().done;);
      reply('done')
    } catch (error) {
      const { code, message } = toGitError(error, 'IO_ERROR', 'cannot resolve deltas')
      reply({ code, message })
    }
  })
  reply('ready')
}

const fd = openPack()
if (fd === undefined) reply('no-pack')
else serveJobs(fd)
