// Lists the commits that a command brings, as `git rev-list NEW --not --all` does in pre-receive.
// Git reads every ref's commit for that. This does so only if the push builds on a stored commit
// that no ref reaches.
import type { LogEntry } from '../../content/log/log.js'
import type { IndexPackResult } from '../../index-pack/index-pack.js'
import type { Ref } from '../../object/ref.js'
import { CommitQueue } from '../../revwalk/commit-queue.js'
import { commitRange } from '../../revwalk/commit-range.js'
import { findUnreachable } from '../../revwalk/find-unreachable.js'
import {
  type CommitNode,
  type History,
  openHistory,
  type WalkOptions,
} from '../../revwalk/history.js'
import type { Repository } from '../../store/repository.js'
import type { CommandResults } from './command-results.js'

export class NewCommits {
  #duplicates?: ReadonlySet<string>
  #oldIds?: ReadonlySet<string>
  #tips?: Promise<ReadonlySet<string>>

  /** `shallowRoots` are the only commits whose parents a client's `shallow` lines may hide. */
  constructor(
    private readonly results: CommandResults,
    private readonly pack: IndexPackResult,
    private readonly shallowRoots: readonly string[],
  ) {}

  /** Yields what `tip` reaches, and no ref reached before the push. */
  async *list(
    repo: Repository,
    tip: string | null,
    options: WalkOptions,
  ): AsyncGenerator<LogEntry> {
    if (tip === null) return
    const { toLogEntry } = await import('../../content/log/log.js')
    const history = await openHistory(repo, options, this.shallowRoots)
    const { objects } = history
    const start = await history.find(tip)
    if (!start) return

    // No ref can reach a commit that this push was the first to store.
    const isFirstStored = ({ object }: CommitNode): boolean =>
      this.#isFirstStored(objects.id(object))
    const stored: CommitNode[] = []
    for await (const commit of newestFirst(history, start, isFirstStored)) {
      if (!isFirstStored(commit)) stored.push(commit)
    }
    const unreachable = new Set(await this.#unreachableHistory(history, stored, options))
    const isNew = (commit: CommitNode): boolean => unreachable.has(commit) || isFirstStored(commit)

    for await (const commit of newestFirst(history, start, isNew)) {
      if (!isNew(commit)) continue
      const found = await objects.read(commit.object)
      if (!found) throw objects.missingError(commit.object, 'commit')
      yield toLogEntry(objects.id(commit.object), found.data, history.isShallow(commit))
    }
  }

  #isFirstStored(id: string): boolean {
    const { links, alreadyStored } = this.pack
    this.#duplicates ??= new Set(alreadyStored)
    return links?.typeOf(id) === 'commit' && !this.#duplicates.has(id)
  }

  /** Those of `commits` and their ancestors that no ref reached. The cheapest tests come first. */
  async #unreachableHistory(
    history: History,
    commits: CommitNode[],
    options: WalkOptions,
  ): Promise<CommitNode[]> {
    const { repo } = history.objects
    this.#oldIds ??= new Set(this.results.accepted.flatMap(({ from }) => from ?? []))
    const oldIds = this.#oldIds
    let ids = commits.map(({ object }) => history.objects.id(object))
    if (ids.every((id) => oldIds.has(id))) return []

    this.#tips ??= this.#tipsBeforePush(repo, oldIds)
    const tips = await this.#tips
    ids = ids.filter((id) => !tips.has(id))
    ids = await findUnreachable(repo, ids, tips, { ...options, trustsDates: true })
    if (ids.length === 0) return []
    const range = await commitRange(
      history,
      await history.findAll(ids),
      await history.findAll(tips),
    )
    return range.commits
  }

  /** The ids of HEAD and all refs, hidden or not, with the pushed refs at their old ids. */
  async #tipsBeforePush(repo: Repository, oldIds: Iterable<string>): Promise<Set<string>> {
    const pushed = new Set(this.results.accepted.map(({ name }) => name))
    const head = await repo.refs.get('HEAD')
    const refs: Ref[] = head ? [head] : []
    for await (const ref of repo.refs.list()) {
      refs.push(ref)
      // A command on a symbolic ref moves its target.
      if (ref.target && pushed.has(ref.name)) pushed.add(ref.target)
    }
    const others = refs.filter(({ name, target }) => !pushed.has(target ?? name))
    return new Set([...oldIds, ...others.map(({ commit, hash }) => commit ?? hash)])
  }
}

/** Yields commits in the order of `git rev-list`, going on only from those that pass `follows`. */
async function* newestFirst(
  history: History,
  start: CommitNode,
  follows: (commit: CommitNode) => boolean,
): AsyncGenerator<CommitNode> {
  const seen = new Set([start])
  const queue = new CommitQueue<{ commit: CommitNode; time: number; sequence: number }>()
  queue.push({ commit: start, time: start.time, sequence: 0 })
  for (let next = queue.pop(); next; next = queue.pop()) {
    yield next.commit
    for (const commit of follows(next.commit) ? next.commit.parents : []) {
      if (seen.has(commit)) continue
      const { time } = await history.mustLoad(commit)
      queue.push({ commit, time, sequence: seen.add(commit).size })
    }
  }
}
