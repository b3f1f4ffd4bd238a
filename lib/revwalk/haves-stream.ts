import { toGitError } from '../errors.js'
import type { LimitOptions } from '../limits.js'
import { checkRepository, type Repository } from '../store/repository.js'
import { Readable } from '../util/classes.js'
import type { ReadableOf } from '../util/types.js'
import { walkHaves } from './haves.js'

/** The stream of commit ids that {@link haves} returns. */
export interface HavesStream extends ReadableOf<string> {
  /** Records that the server has a commit too, so that its ancestors are left out. */
  common(id: string): void
}

/**
 * Lists a repository's commits, newest first, for a fetch's `have` option. History is read only as
 * far as the negotiation needs it. The walk starts from `tips`, or else from HEAD and every ref.
 *
 * @returns A readable stream of commit ids.
 * @throws `INVALID_ARGUMENT` for a bad repository. Later failures destroy the stream:
 * `INVALID_ARGUMENT` (a tip that is not a full id), `INVALID_OBJECT`, `CORRUPT_PACK`,
 * `CORRUPT_REPOSITORY`, `LIMIT_EXCEEDED`, `IO_ERROR` or `ABORTED`.
 * @example
 * const fetching = negotiator({ want: ['refs/heads/main'], have: haves(repo) })
 */
export function haves(
  repo: Repository,
  options: LimitOptions & { tips?: Iterable<string>; signal?: AbortSignal } = {},
): HavesStream {
  checkRepository(repo)
  const walk = walkHaves(repo, options)
  async function* ids(): AsyncGenerator<string> {
    try {
      yield* walk
    } catch (error) {
      throw toGitError(error, 'IO_ERROR')
    }
  }
  return Object.assign(Readable.from(ids()), { common: (id: string) => walk.common(id) })
}
