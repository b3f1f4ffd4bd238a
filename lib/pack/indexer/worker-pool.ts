import { fstatSync } from 'node:fs'
import { isUint8Array } from 'node:util/types'
import type { Worker } from 'node:worker_threads'
import { abortError, GitError, toGitError } from '../../errors.js'
import { onAbort } from '../../util/abort.js'
import { ignore } from '../../util/callbacks.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import type { DeltaJob } from './delta-forest.js'
import { DeltaResolver } from './delta-resolver.js'
import type { IndexerSettings } from './object-checker.js'
import type { OnRecords } from './object-records.js'
import type { Reply, WorkerData } from './worker.js'

/** Jobs sent to a thread in advance, so that it does not idle while the event loop is busy. */
const JOBS_PER_WORKER = 2
/** Roughly the memory that a thread's caches and garbage take. */
const THREAD_BYTES = 24 * 1024 * 1024
const WORKER_FAILED =
  "a worker thread failed (to use none, set the option 'threads' to 0, or pack.threads to 1)"

interface Thread {
  worker: Worker
  /** Whether it has loaded and can read the pack. Until then it has begun none of its tasks. */
  isReady: boolean
  /** The unfinished tasks that it has been sent, oldest first. */
  tasks: Task[]
}

interface Task {
  job: DeltaJob
  onDone: () => void
}

/** Runs jobs on worker threads, or on this thread while there are none or if none can start. */
export class WorkerPool {
  readonly #queue: Task[] = []
  readonly #threads: Thread[] = []
  #maxActiveThreads = Infinity
  #canStartThreads = true
  #deltaResolver?: DeltaResolver
  #failure?: GitError
  #onChange = ignore
  readonly #removeAbortListener: () => void

  constructor(
    private readonly file: { fd: number; path: string },
    private readonly settings: IndexerSettings,
    private readonly onRecords: OnRecords,
    private readonly signal?: AbortSignal,
  ) {
    this.#removeAbortListener = onAbort(signal, (fired) => this.#fail(abortError(fired)))
  }

  get size(): number {
    return this.#threads.length
  }

  /** Whether threads are running and no job is queued for them. Throws if one has failed. */
  get needsWork(): boolean {
    if (this.#failure) throw this.#failure
    return this.#threads.length > 0 && this.#queue.length === 0
  }

  /** Whether `spawn(size)` would try to start a thread. */
  canGrowTo(size: number): boolean {
    return this.#canStartThreads && this.#threads.length < size
  }

  /** Brings the number of threads up to `size`, if threads can start here. */
  async spawn(size: number): Promise<void> {
    if (!this.canGrowTo(size)) return
    try {
      const { Worker } = await import('node:worker_threads')
      const { workerSource } = await import('./worker-source.js')
      const { dev, ino } = fstatSync(this.file.fd, { bigint: true })
      const workerData: WorkerData = { file: { ...this.file, dev, ino }, settings: this.settings }
      while (this.canGrowTo(size)) {
        const worker = new Worker(workerSource, {
          eval: true,
          workerData,
          // The program's own flags, such as --input-type, may not suit this script.
          execArgv: [],
          resourceLimits: { maxYoungGenerationSizeMb: 4 },
        })
        const thread: Thread = { worker, isReady: false, tasks: [] }
        worker.on('message', (reply: Reply) => this.#onReply(thread, reply))
        worker.on('error', (error) => this.#onStopped(thread, error))
        worker.on('exit', (status) => this.#onStopped(thread, `it exited with status ${status}`))
        this.#threads.push(thread)
      }
    } catch {
      // Node's permission model forbids threads, or the system has none left.
      this.#canStartThreads = false
    }
    this.#assignJobs()
  }

  /** Uses only as many threads as can each hold an object of this size within the memory limit. */
  limitThreadsFor(size: number): void {
    const fitting = Math.floor(this.settings.limits.bufferedObjectBytes / (size + THREAD_BYTES))
    this.#maxActiveThreads = Math.min(this.#maxActiveThreads, Math.max(fitting, 1))
  }

  /** Calls `onDone` when all of these jobs are done. */
  add(jobs: readonly DeltaJob[], onDone: () => void = ignore): void {
    let left = jobs.length
    if (left === 0) onDone()
    const countDown = (): void => {
      if (--left === 0) onDone()
    }
    for (const job of jobs) this.#queue.push({ job, onDone: countDown })
    this.#assignJobs()
  }

  /** Resolves when every job is done, or as soon as `until` returns true. */
  async run(until = () => false): Promise<void> {
    while (!this.#failure && !until() && this.#threads.some(({ tasks }) => tasks.length > 0)) {
      await new Promise<void>((resolve) => (this.#onChange = resolve))
    }
    if (this.#failure) throw this.#failure
    if (this.#threads.length === 0) await this.#runOnThisThread()
  }

  /** Stops the threads, after which the pack's file may be closed. */
  async terminate(): Promise<void> {
    this.#removeAbortListener()
    this.#queue.length = 0
    const workers = this.#threads
      .splice(0)
      .map(({ worker }) => worker.removeAllListeners('message'))
    await Promise.all(workers.map((worker) => worker.terminate()))
  }

  async #runOnThisThread(): Promise<void> {
    this.#deltaResolver ??= new DeltaResolver(this.file.fd, this.settings, this.onRecords)
    const slicer = new TimeSlicer(this.signal)
    for (let task = this.#queue.shift(); task; task = this.#queue.shift()) {
      for (const steps = this.#deltaResolver.resolve(task.job); !steps.next().done;) {
        if (slicer.due) await slicer.yield()
      }
      task.onDone()
    }
  }

  #assignJobs(): void {
    for (let maxTasks = 1; maxTasks <= JOBS_PER_WORKER && !this.#failure; maxTasks++) {
      for (const thread of this.#threads.slice(0, this.#maxActiveThreads)) {
        const task = thread.tasks.length < maxTasks && this.#queue.shift()
        if (!task) continue
        thread.tasks.push(task)
        thread.worker.postMessage(task.job)
      }
    }
  }

  #onReply(thread: Thread, reply: Reply): void {
    if (reply === 'no-pack') {
      this.#onStopped(thread, 'it cannot open the pack')
      return
    }
    try {
      if (reply === 'ready') {
        thread.isReady = true
        return
      }
      if (isUint8Array(reply)) {
        this.onRecords(Buffer.from(reply.buffer))
        return
      }
      if (reply !== 'done') throw new GitError(reply.code, reply.message)
      thread.tasks.shift()?.onDone()
      this.#assignJobs()
      this.#onChange()
    } catch (error) {
      this.#fail(toGitError(error, 'IO_ERROR'))
    }
  }

  /** The tasks of a thread that never became ready go to the other threads, or to this one. */
  #onStopped(thread: Thread, cause: unknown): void {
    const position = this.#threads.indexOf(thread)
    if (position < 0) return
    if (thread.isReady) {
      this.#fail(toGitError(cause, 'IO_ERROR', WORKER_FAILED))
      return
    }
    this.#canStartThreads = false
    this.#threads.splice(position, 1)
    this.#queue.unshift(...thread.tasks)
    void thread.worker.removeAllListeners('message').terminate()
    this.#assignJobs()
    this.#onChange()
  }

  #fail(error: GitError): void {
    this.#failure ??= error
    this.#onChange()
  }
}
