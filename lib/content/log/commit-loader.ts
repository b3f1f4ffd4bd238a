import { INFINITE_DEPTH } from '../../limits.js'
import { hashObject } from '../../object/hash.js'
import type { ContentReader } from '../reader.js'
import { findEntries } from '../trees.js'

/** How much deeper each request for history goes than the one before. */
const DEPTH_GROWTH = 2

export interface LogNode {
  readonly id: string
  /** For the walk to use. */
  flags: number
  /** Its place in the order in which the walk queued commits. */
  sequence: number
  /** The rest is blank until it is loaded. */
  tree: string
  time: number
  parents: LogNode[]
  /** The commit's bytes. The walk drops them once it has passed the commit. */
  data?: Buffer
}

export interface LoaderOptions {
  /** The depth of the first request for history. */
  depth: number
  /** The names in the path that the log is limited to. */
  path?: readonly string[]
  firstParent: boolean
}

/**
 * Loads the commits of one log. Where the repository fetches on demand, it announces history in
 * ever deeper batches, and looks up the path in all of a batch's commits together.
 */
export class CommitLoader {
  readonly #nodes = new Map<string, LogNode>()
  /** The mode and id at the path, by the id of a root tree. Empty if nothing is there. */
  readonly #versions = new Map<string, string>()
  readonly #announced = new Set<string>()
  /** The parents at which the last batch ended. */
  #boundary: string[] = []
  /** The root trees of announced commits, in which the path has not been looked up. */
  #pendingTrees: string[] = []
  #depth: number
  readonly #emptyTree: string

  constructor(
    private readonly reader: ContentReader,
    private readonly options: LoaderOptions,
  ) {
    this.#depth = Math.min(options.depth, INFINITE_DEPTH)
    this.#emptyTree = hashObject(reader.format, { type: 'tree', data: Buffer.alloc(0) })
  }

  /** Loads the commits that ids lead to. As in git, a tree or a blob leads to none. */
  async loadTips(ids: readonly string[]): Promise<(LogNode | null)[]> {
    await this.reader.prefetch({ kind: 'history', ids, depth: this.#depth })
    const tips: (LogNode | null)[] = []
    for (const start of ids) {
      const { id, type } = await this.reader.peel(start)
      tips.push(type === 'commit' ? this.#node(id) : null)
    }
    const commits = tips.filter((tip) => tip !== null)
    if (this.reader.repo.prefetch) await this.#recordBatch(commits.map(({ id }) => id))
    for (const commit of commits) await this.load(commit)
    return tips
  }

  async load(node: LogNode): Promise<void> {
    if (node.tree !== '') return
    if (this.reader.repo.prefetch && !this.#announced.has(node.id)) {
      const ids = [node.id, ...this.#boundary]
      await this.reader.prefetch({ kind: 'history', ids, depth: this.#depth })
      await this.#recordBatch(ids)
    }
    const { tree, time, parents, data } = await this.reader.commit(node.id)
    Object.assign(node, { tree, time, data, parents: parents.map((id) => this.#node(id)) })
  }

  /** A string that is equal for two loaded commits if they have the same content at the path. */
  async versionAtPath({ tree }: LogNode): Promise<string> {
    if (!this.#versions.has(tree)) {
      const trees = [tree, ...this.#pendingTrees.splice(0)]
      const entries = await findEntries(this.reader, trees, this.options.path ?? [])
      for (const [at, entry] of entries.entries()) {
        const isAbsent = !entry || entry.hash === this.#emptyTree
        this.#versions.set(trees[at], isAbsent ? '' : entry.mode + entry.hash)
      }
    }
    return this.#versions.get(tree) ?? ''
  }

  #node(id: string): LogNode {
    const node = this.#nodes.get(id) ?? {
      id,
      flags: 0,
      sequence: 0,
      tree: '',
      time: 0,
      parents: [],
    }
    this.#nodes.set(id, node)
    return node
  }

  /**
   * Reads a batch to find where it ends. It loads no node, because the result of a walk with
   * skewed dates depends on which commits are loaded.
   */
  async #recordBatch(start: string[]): Promise<void> {
    const { path, firstParent } = this.options
    let level = start
    for (let depth = 0; depth < this.#depth && level.length > 0; depth++) {
      const next: string[][] = []
      for (const id of level) {
        if (this.#announced.has(id)) continue
        this.#announced.add(id)
        const { tree, parents } = await this.reader.commit(id)
        if (path) this.#pendingTrees.push(tree)
        next.push(firstParent ? parents.slice(0, 1) : parents)
      }
      level = next.flat()
    }
    this.#boundary = level.filter((id) => !this.#announced.has(id))
    this.#depth = Math.min(this.#depth * DEPTH_GROWTH, INFINITE_DEPTH)
  }
}
