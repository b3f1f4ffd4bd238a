// Chooses the commits for `have` lines. See gitprotocol-pack(5), "Packfile Negotiation".
import type { LimitOptions } from '../limits.js'
import { checkRepository, type Repository } from '../store/repository.js'
import { generatorStream } from '../util/generator-stream.js'
import { each } from '../util/time-slicer.js'
import type { ReadableOf } from '../util/types.js'
import { Frontier, isUninteresting } from './commit-queue.js'
import { type Ids, openHistory, refTips, type WalkOptions } from './history.js'

/** @internal */
export interface HavesOptions extends WalkOptions {
  /**
   * Ids that the remote is known to have, such as its refs. Only those that the tips reach are
   * offered. Any other may be left from an interrupted fetch, and lack its trees or its history.
   */
  common?: Iterable<string>
  /** Where to start. The default is HEAD and every ref. */
  tips?: Ids
}

/** @internal */
export interface Haves extends AsyncIterable<string> {
  /** Records that the remote acknowledged a commit, so that its ancestors are left out. */
  common(id: string): void
}

/** @internal Returns the commits to offer in a negotiation, newest first. They are read on demand. */
export function walkHaves(repo: Repository, options: HavesOptions = {}): Haves {
  const acknowledged: string[] = []

  async function* walk(): AsyncGenerator<string> {
    const history = await openHistory(repo, options)
    const frontier = new Frontier(history.slicer)
    for await (const id of options.tips ?? refTips(repo)) frontier.add(await history.find(id))
    const advertised = new Set<string>()
    if (frontier.interestingCount > 0)
      await each(options.common ?? [], history.slicer, (id) => advertised.add(id))

    for (;;) {
      for (const id of acknowledged.splice(0)) {
        const commit = await history.find(id)
        if (commit) await frontier.markUninteresting([commit])
        frontier.add(commit)
      }
      const commit = frontier.interestingCount > 0 && frontier.pop()
      if (!commit) return
      for (const parent of commit.parents) if (await history.load(parent)) frontier.add(parent)
      const id = history.objects.id(commit.object)
      if (isUninteresting(commit) || advertised.has(id))
        await frontier.markUninteresting(commit.parents)
      if (isUninteresting(commit)) continue
      yield id
    }
  }

  return { [Symbol.asyncIterator]: walk, common: (id) => void acknowledged.push(id) }
}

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
  // Reading further ahead would offer commits that an acknowledgment is about to exclude.
  const ids = generatorStream(() => walk, { objectMode: true, highWaterMark: 1 })
  return Object.assign(ids, { common: (id: string) => walk.common(id) })
}
