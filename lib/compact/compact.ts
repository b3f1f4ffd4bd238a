import { GitError, throwIfAborted, toGitError } from '../errors.js'
import type { ThreadOptions } from '../index-pack/options.js'
import type { CompactResult } from '../store/maintenance.js'
import { checkRepository, type Repository } from '../store/repository.js'
import { checkOptions } from '../util/check-options.js'
import type { OnProgress } from '../util/progress.js'
import { maintainerOf } from './maintainer.js'

/** The options of `compact`. */
export interface CompactOptions extends ThreadOptions {
  /**
   * On disk: milliseconds to keep unreachable objects. By default `gc.pruneExpire`, or two weeks.
   * In a blob store: milliseconds to keep replaced files, for running clones, and objects that were
   * stored with no ref update. A day by default.
   */
  grace?: number
  /** Does only what automatic upkeep would do now, which may be nothing. It drops no object. */
  auto?: boolean
  /** Receives the progress of repacking. */
  onProgress?: OnProgress
  /** Cancels the compaction, which then throws `ABORTED`. */
  signal?: AbortSignal
}

/**
 * Repacks a repository, on disk or in a blob store, as `git gc` does. It leaves one pack of the
 * reachable objects with a bitmap, a commit-graph and packed refs, and drops the unreachable objects
 * whose grace period is over. It is safe during pushes and clones, and can be interrupted.
 *
 * @returns The numbers of packs left, objects dropped and files deleted.
 * @throws `LOCKED` if another compaction or `git gc` is running; `MISSING_OBJECT`, `CORRUPT_PACK` or
 * `CORRUPT_REPOSITORY` if the repository is damaged, in which case no object is deleted;
 * `UNSUPPORTED`, `INVALID_ARGUMENT`, `INVALID_CONFIG`, `IO_ERROR` or `ABORTED`.
 * @example
 * const { packs, dropped, deleted } = await compact(repo, { grace: 60 * 60 * 1000 })
 */
export async function compact(
  repo: Repository,
  options: CompactOptions = {},
): Promise<CompactResult> {
  checkRepository(repo)
  checkOptions(options, { auto: 'boolean', onProgress: 'function' })
  const { grace, auto, signal } = options
  if (grace !== undefined && !(typeof grace === 'number' && grace >= 0)) {
    throw new GitError('INVALID_ARGUMENT', 'grace must be 0 or more milliseconds')
  }
  throwIfAborted(signal)
  const maintainer = await maintainerOf(repo)
  if (!maintainer) {
    throw new GitError(
      'UNSUPPORTED',
      'compact needs a repository on disk or in a blob store, with its own object folder',
    )
  }
  try {
    if (auto) return await maintainer.runUpkeep({ ...options, mayRepackAll: true })
    return await maintainer.compact(options)
  } catch (error) {
    throw toGitError(error, 'IO_ERROR')
  }
}
