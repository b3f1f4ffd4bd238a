import type { ObjectType } from '../object/id.js'

/**
 * @internal `Repository.prefetch`, for a repository whose objects come from a remote on demand.
 * The functions of lib/content call it with what they are about to read, so that one round trip
 * can bring many objects. Where it exists, they read objects only with `has`, `info`, `read`,
 * `stream` and `idsWithPrefix` of `repo.objects`.
 *
 * - It resolves once the objects can be read without a round trip. It may fetch more than was
 *   requested, or less: the result of a read must not depend on it.
 * - It is called for objects that are present or were requested before, and should then cost no
 *   round trip. Calls may overlap.
 * - What it fetched may be evicted at any time. A plain read must then fetch it again.
 * - An id that the remote lacks is no error here: the read that follows returns null. Any other
 *   failure rejects with a `GitError`, and fails the function that called it.
 * - It must reject soon after `signal` fires, which also happens when a stream is destroyed.
 * - `repo.shallow()` is read again after each call. It must list where the remote's own history
 *   ends, and not where a fetch has stopped.
 */
export type Prefetch = (request: PrefetchRequest, signal?: AbortSignal) => Promise<void>

/** `ids` are in lower case and distinct, and there is at least one. */
export type PrefetchRequest =
  /** These objects, and nothing that they link to. `type` is the type of all, if it is known. */
  | { kind: 'objects'; ids: readonly string[]; type?: ObjectType }
  /** These trees and every tree below them, with or without the blobs in them. */
  | { kind: 'trees'; ids: readonly string[]; blobs: boolean }
  /**
   * These commits and their ancestors, without trees. A `depth` of 1 is the commits alone, as in
   * `git fetch --depth`, and it is at most `INFINITE_DEPTH`. An id that comes from a revision may
   * be of any type: a tag is fetched and followed, and a tree or a blob is fetched alone.
   */
  | { kind: 'history'; ids: readonly string[]; depth: number }
