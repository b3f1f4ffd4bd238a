import type { Repository } from '../store/repository.js'
import { CommitQueue } from './commit-queue.js'
import { type Commit, type History, openHistory } from './history.js'
import type { WalkOptions } from './walk-options.js'

const SEEN = 1
/** The client has it, or one of its ancestors. */
const GROUNDED = 2

/**
 * Tells a server when it has heard enough haves: once every want reaches a common commit. However
 * many haves arrive, each commit is visited once. Await each call before the next.
 */
export class Readiness {
  #history: History | undefined
  readonly #queue = new CommitQueue()
  readonly #children = new Map<Commit, Commit[]>()
  readonly #waiting = new Set<Commit>()
  #oldest = Infinity

  constructor(
    private readonly repo: Repository,
    private readonly wants: Iterable<string>,
    private readonly options: WalkOptions = {},
  ) {}

  /** Takes an id that both sides have. */
  async add(id: string): Promise<void> {
    const history = (this.#history ??= await this.#start())
    const commit = await history.find(id)
    if (!commit) return
    this.#oldest = Math.min(this.#oldest, commit.time)
    await this.#ground(history, [commit, ...commit.parents])
  }

  async isReady(): Promise<boolean> {
    const history = this.#history
    if (!history) return false
    // Like git, look no further back than the oldest have. A skewed date costs only another round.
    while (this.#waiting.size > 0 && (this.#queue.newest?.time ?? -Infinity) >= this.#oldest) {
      const commit = this.#queue.pop()
      if (commit && !(commit.flags & GROUNDED)) await this.#expand(history, commit)
    }
    return this.#waiting.size === 0
  }

  async #start(): Promise<History> {
    const history = await openHistory(this.repo, this.options)
    for (const id of this.wants) {
      const commit = await history.find(id)
      if (!commit) continue
      commit.flags |= SEEN
      this.#waiting.add(commit)
    }
    for (const commit of this.#waiting) await this.#expand(history, commit)
    return history
  }

  async #expand(history: History, commit: Commit): Promise<void> {
    for (const parent of commit.parents) {
      if (parent.flags & GROUNDED) {
        await this.#ground(history, [commit])
        return
      }
      const children = this.#children.get(parent)
      if (children) children.push(commit)
      else this.#children.set(parent, [commit])
      if (!(parent.flags & SEEN) && (await history.load(parent))) this.#queue.push(parent)
      parent.flags |= SEEN
    }
  }

  #ground(history: History, commits: Commit[]): Promise<void> {
    return history.spread(
      commits,
      GROUNDED,
      (commit) => this.#waiting.delete(commit),
      (commit) => this.#children.get(commit) ?? [],
    )
  }
}
