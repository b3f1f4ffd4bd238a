import type { Repository } from '../store/repository.js'
import { each } from '../stream/each.js'
import { CommitQueue } from './commit-queue.js'
import { type Commit, type Ids, openHistory, refTips } from './history.js'
import type { WalkOptions } from './walk-options.js'

export interface HavesOptions extends WalkOptions {
  /**
   * Ids that the remote is known to have, such as its refs. Only those that the tips reach are
   * offered: any other may be left from a fetch that was cut, and lack its files or its history.
   */
  common?: Iterable<string>
  /** Where to start. The default is HEAD and every ref. */
  tips?: Ids
}

export interface Haves extends AsyncIterable<string> {
  /** Takes the remote's acknowledgment of a commit: its ancestors need no mention. */
  common(id: string): void
}

const SEEN = 1
const QUEUED = 2
/** The remote knows that we both have it. */
const COMMON = 4

/** The commits to offer in a negotiation, newest first, read only as they are asked for. */
export function haves(repo: Repository, options: HavesOptions = {}): Haves {
  const acknowledged: string[] = []

  async function* walk(): AsyncGenerator<string> {
    const history = await openHistory(repo, options)
    const queue = new CommitQueue()
    let toOffer = 0

    function enqueue(commit: Commit | null): void {
      if (!commit || commit.flags & SEEN) return
      commit.flags |= SEEN | QUEUED
      if (!(commit.flags & COMMON)) toOffer++
      queue.push(commit)
    }
    const markCommon = (commits: readonly Commit[]): Promise<void> =>
      history.spread(commits, COMMON, (commit) => {
        if (commit.flags & QUEUED) toOffer--
      })

    for await (const id of options.tips ?? refTips(repo)) enqueue(await history.find(id))
    const advertised = new Set<string>()
    if (toOffer > 0) await each(options.common ?? [], history.pacer, (id) => advertised.add(id))

    for (;;) {
      for (const id of acknowledged.splice(0)) {
        const commit = await history.find(id)
        if (commit) await markCommon([commit])
        enqueue(commit)
      }
      const commit = toOffer > 0 && queue.pop()
      if (!commit) return
      commit.flags &= ~QUEUED
      for (const parent of commit.parents) if (await history.load(parent)) enqueue(parent)
      const id = history.objects.id(commit.object)
      if (commit.flags & COMMON || advertised.has(id)) await markCommon(commit.parents)
      if (commit.flags & COMMON) continue
      toOffer--
      yield id
    }
  }

  return { [Symbol.asyncIterator]: walk, common: (id) => void acknowledged.push(id) }
}
