import { fstatSync } from 'node:fs'
import { isUint8Array } from 'node:util/types'
import type { Worker } from 'node:worker_threads'
import { abortError, GitError, toGitError } from '../../errors.js'
import { onAbort } from '../../util/abort.js'
import { ignore } from '../../util/callbacks.js'
import { Pacer } from '../../util/time-slicer.js'
import type { Settings } from './object-checker.js'
import type { OnFindings } from './object-records.js'
import type { Job } from './delta-forest.js'
import { Walker } from './delta-resolver.js'
import type { Reply, WorkerData } from './worker.js'

/** Jobs that a thread has in hand, so that it does not idle while the event loop is busy. */
const JOBS_IN_HAND = 2
/** A thread's caches and garbage weigh on memory about as much as objects of this size do. */
const THREAD_BYTES = 24 * 1024 * 1024
const WORKER_FAILED =
  "a worker thread failed (to use none, set the option 'threads' to 0, or pack.threads to 1)"

interface Hand {
  worker: Worker
  /** Whether it has loaded and can read the pack. Until then it has begun none of its tasks. */
  isReady: boolean
  /** What it has been sent, oldest first. */
  tasks: Task[]
}

interface Task {
  job: Job
  onDone: () => void
}

/** Runs jobs on worker threads, or on this thread while there are none or if none can start. */
export class Crew {
  readonly #queue: Task[] = []
  readonly #hands: Hand[] = []
  /** How many of them may be given work. */
  #width = Infinity
  #canStartThreads = true
  #walker?: Walker
  #failure?: GitError
  #onChange = ignore
  readonly #forgetSignal: () => void

  constructor(
    private readonly file: { fd: number; path: string },
    private readonly settings: Settings,
    private readonly onFindings: OnFindings,
    private readonly signal?: AbortSignal,
  ) {
    this.#forgetSignal = onAbort(signal, (fired) => this.#fail(abortError(fired)))
  }

  get size(): number {
    return this.#hands.length
  }

  /** Whether threads are hired and about to run out of work. Throws if one has failed. */
  get isHungry(): boolean {
    if (this.#failure) throw this.#failure
    return this.#hands.length > 0 && this.#queue.length === 0
  }

  /** Whether `hire(size)` would try to start a thread. */
  canGrowTo(size: number): boolean {
    return this.#canStartThreads && this.#hands.length < size
  }

  /** Brings the number of threads up to `size`, if threads can start here. */
  async hire(size: number): Promise<void> {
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
        const hand: Hand = { worker, isReady: false, tasks: [] }
        worker.on('message', (reply: Reply) => this.#hear(hand, reply))
        worker.on('error', (error) => this.#onStopped(hand, error))
        worker.on('exit', (status) => this.#onStopped(hand, `it exited with status ${status}`))
        this.#hands.push(hand)
      }
    } catch {
      // Node's permission model forbids threads, or the system has none left.
      this.#canStartThreads = false
    }
    this.#deal()
  }

  /** Before jobs with objects this large: leaves them to as few threads as memory allows. */
  makeRoom(size: number): void {
    const fitting = Math.floor(this.settings.limits.bufferedObjectBytes / (size + THREAD_BYTES))
    this.#width = Math.min(this.#width, Math.max(fitting, 1))
  }

  /** Calls `onDone` when all of these jobs are done. */
  add(jobs: readonly Job[], onDone: () => void = ignore): void {
    let left = jobs.length
    if (left === 0) onDone()
    const countDown = (): void => {
      if (--left === 0) onDone()
    }
    for (const job of jobs) this.#queue.push({ job, onDone: countDown })
    this.#deal()
  }

  /** Resolves when every job is done, or sooner if `isEnough` says so. */
  async work(isEnough = () => false): Promise<void> {
    while (!this.#failure && !isEnough() && this.#hands.some(({ tasks }) => tasks.length > 0)) {
      await new Promise<void>((resolve) => (this.#onChange = resolve))
    }
    if (this.#failure) throw this.#failure
    if (this.#hands.length === 0) await this.#workAlone()
  }

  /** Stops the threads, after which the pack's file may be closed. */
  async dismiss(): Promise<void> {
    this.#forgetSignal()
    this.#queue.length = 0
    const workers = this.#hands.splice(0).map(({ worker }) => worker.removeAllListeners('message'))
    await Promise.all(workers.map((worker) => worker.terminate()))
  }

  async #workAlone(): Promise<void> {
    const walker = (this.#walker ??= new Walker(this.file.fd, this.settings, this.onFindings))
    const pacer = new Pacer(this.signal)
    for (let task; (task = this.#queue.shift());) {
      for (const steps = walker.walk(task.job); !steps.next().done;) {
        if (pacer.due) await pacer.rest()
      }
      task.onDone()
    }
  }

  #deal(): void {
    for (let share = 1; share <= JOBS_IN_HAND && !this.#failure; share++) {
      for (const hand of this.#hands.slice(0, this.#width)) {
        const task = hand.tasks.length < share && this.#queue.shift()
        if (!task) continue
        hand.tasks.push(task)
        hand.worker.postMessage(task.job)
      }
    }
  }

  #hear(hand: Hand, reply: Reply): void {
    try {
      if (reply === 'ready') {
        hand.isReady = true
        return
      }
      if (isUint8Array(reply)) {
        this.onFindings(Buffer.from(reply.buffer))
        return
      }
      if (reply !== 'done') throw new GitError(reply.code, reply.message)
      hand.tasks.shift()?.onDone()
      this.#deal()
      this.#onChange()
    } catch (error) {
      this.#fail(toGitError(error, 'IO_ERROR'))
    }
  }

  /** The tasks of a thread that never became ready go to the other threads, or to this one. */
  #onStopped(hand: Hand, cause: unknown): void {
    const position = this.#hands.indexOf(hand)
    if (position < 0) return
    if (hand.isReady) {
      this.#fail(toGitError(cause, 'IO_ERROR', WORKER_FAILED))
      return
    }
    this.#canStartThreads = false
    this.#hands.splice(position, 1)
    this.#queue.unshift(...hand.tasks)
    void hand.worker.removeAllListeners('message').terminate()
    this.#deal()
    this.#onChange()
  }

  #fail(error: GitError): void {
    this.#failure ??= error
    this.#onChange()
  }
}
