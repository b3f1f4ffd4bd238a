// What a repository provides for compaction and automatic upkeep. lib/compact does the work.
import type { GitError } from '../errors.js'
import { checkOptions } from '../util/check-options.js'
import type { OnProgress } from '../util/progress.js'

/** Controls the upkeep that runs in the background after a push or a fetch. */
export interface UpkeepOptions {
  /** Stops running upkeep, and prevents more. That is safe at any moment, and is not an error. */
  signal?: AbortSignal
  /** Called if upkeep fails. By default the error is given to `process.emitWarning`. */
  onError?: (error: GitError) => void
  /** @internal Starts upkeep of the repository at `path` in another process. False if it did not. */
  detach?: (path: string) => boolean
}

/** What `compact` returns. */
export interface CompactResult {
  /** Packs that the repository has now. */
  packs: number
  /** Unreachable objects that it no longer has. */
  dropped: number
  /** Files that were deleted. */
  deleted: number
}

/** @internal */
export interface MaintenanceOptions {
  signal?: AbortSignal
  onProgress?: OnProgress
  threads?: number
}

/** @internal The maintenance of one repository, as its backend does it. */
export interface Maintainer {
  /** The same for all handles of the repository in this process. */
  readonly key: object | string
  compact(options: MaintenanceOptions & { grace?: number }): Promise<CompactResult>
  /** Whether `runUpkeep` has work, and no other process is known to be doing it. It is cheap. */
  isUpkeepDue(): boolean
  /**
   * Merges what is due, and drops nothing. With `mayRepackAll` it also renews the bitmap and the
   * commit-graph, once they cover too little.
   */
  runUpkeep(options: MaintenanceOptions & { mayRepackAll?: boolean }): Promise<CompactResult>
}

/** @internal One handle's `upkeep` option, and the upkeep that the handle started. */
export class UpkeepState {
  /** Null if upkeep is off. */
  readonly options: UpkeepOptions | null
  readonly #running = new Set<Promise<void>>()

  constructor(given: { upkeep?: boolean | UpkeepOptions }) {
    checkOptions(given, { upkeep: ['boolean', 'object'] })
    const { upkeep = true } = given
    this.options = upkeep === true ? {} : upkeep || null
    checkOptions(this.options ?? {}, { onError: 'function' })
  }

  /** `work` must not reject. */
  add(work: Promise<void>): void {
    this.#running.add(work)
    void work.then(() => this.#running.delete(work))
  }

  async finished(): Promise<void> {
    await Promise.all(this.#running)
  }
}
