// Decides when a server sends `ready`. See gitprotocol-pack(5), "Packfile Negotiation".
import type { Repository } from '../store/repository.js'
import { CommitQueue, propagateFlag } from './commit-queue.js'
import { type CommitNode, type History, openHistory, type WalkOptions } from './history.js'

const SEEN = 1
/** The client has this commit or one of its ancestors. */
const REACHES_COMMON = 2

/**
 * A server has received enough haves once every want reaches a common commit. Each commit is
 * visited once, however many haves arrive. Await each call before the next.
 */
export class ReadyCheck {
  #history: History | undefined
  readonly #queue = new CommitQueue()
  readonly #children = new Map<CommitNode, CommitNode[]>()
  readonly #pendingWants = new Set<CommitNode>()
  #oldestHave = Infinity

  constructor(
    private readonly repo: Repository,
    private readonly wants: Iterable<string>,
    private readonly options: WalkOptions = {},
  ) {}

  /** Records an id that both sides have. */
  async add(id: string): Promise<void> {
    this.#history ??= await this.#start()
    const history = this.#history
    const commit = await history.find(id)
    if (!commit) return
    this.#oldestHave = Math.min(this.#oldestHave, commit.time)
    await this.#markReachesCommon(history, [commit, ...commit.parents])
  }

  async isReady(): Promise<boolean> {
    const history = this.#history
    if (!history) return false
    // Like git, look no further back than the oldest have. A skewed date costs only another round.
    while (
      this.#pendingWants.size > 0 &&
      (this.#queue.newest?.time ?? -Infinity) >= this.#oldestHave
    ) {
      const commit = this.#queue.pop()
      if (commit && !(commit.flags & REACHES_COMMON)) await this.#expand(history, commit)
    }
    return this.#pendingWants.size === 0
  }

  async #start(): Promise<History> {
    const history = await openHistory(this.repo, this.options)
    for (const id of this.wants) {
      const commit = await history.find(id)
      if (!commit) continue
      commit.flags |= SEEN
      this.#pendingWants.add(commit)
    }
    for (const commit of this.#pendingWants) await this.#expand(history, commit)
    return history
  }

  async #expand(history: History, commit: CommitNode): Promise<void> {
    for (const parent of commit.parents) {
      if (parent.flags & REACHES_COMMON) {
        await this.#markReachesCommon(history, [commit])
        return
      }
      const children = this.#children.get(parent)
      if (children) children.push(commit)
      else this.#children.set(parent, [commit])
      if (!(parent.flags & SEEN) && (await history.load(parent))) this.#queue.push(parent)
      parent.flags |= SEEN
    }
  }

  #markReachesCommon(history: History, commits: CommitNode[]): Promise<void> {
    return propagateFlag(
      history.slicer,
      commits,
      REACHES_COMMON,
      (commit) => this.#pendingWants.delete(commit),
      (commit) => this.#children.get(commit) ?? [],
    )
  }
}
