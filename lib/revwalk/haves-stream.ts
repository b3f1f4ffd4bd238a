import { toGitError } from '../errors.js'
import type { LimitOptions } from '../limits.js'
import { checkRepository, type Repository } from '../store/repository.js'
import { Readable } from '../util/classes.js'
import type { ReadableOf } from '../util/types.js'
import { walkHaves } from './haves.js'

/** What {@link haves} returns. */
export interface HavesStream extends ReadableOf<string> {
  /** Takes a commit that the server has too, so that its ancestors are left out. */
  common(id: string): void
}

/**
 * The ids of a repository's commits, newest first, for a fetch's `have` option. History is read only
 * as far as the negotiation needs it. It starts from `tips`, or else from HEAD and every ref.
 *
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
