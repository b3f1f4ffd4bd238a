import { throwIfAborted } from '../errors.js'
import { checkLimit, type LimitOptions, type Limits, limitsOf } from '../limits.js'
import { parseCommitSummary } from '../object/commit.js'
import type { ObjectType } from '../object/id.js'
import { parseTagSummary } from '../object/tag.js'
import { CommitGraph } from '../pack/commit-graph.js'
import type { Repository } from '../store/repository.js'
import { each, TimeSlicer } from '../util/time-slicer.js'
import { ObjectTable } from './object-table.js'

/** The commit-graph is loaded after this many commits are read. Shorter walks are faster without. */
export const READS_BEFORE_GRAPH = 50

/** The options of every walk. */
export interface WalkOptions extends LimitOptions {
  signal?: AbortSignal
  /** @internal A range ends at the objects that the repository lacks, instead of failing. */
  allowMissing?: boolean
}

export type Ids = Iterable<string> | AsyncIterable<string>

export interface CommitNode {
  /** Its number in the object table. */
  readonly object: number
  /** The number of nodes created before it. Orders commits that have the same date. */
  readonly sequence: number
  /** Bits that each kind of walk defines for itself. */
  flags: number
  /** `tree`, `time` and `parents` are valid only once this is true. */
  loaded: boolean
  tree: number
  time: number
  parents: readonly CommitNode[]
}

export interface Peeled {
  object: number
  /** Null if the object is missing. */
  type: ObjectType | null
  /** The tags that were followed to reach it, outermost first. */
  tags: number[]
}

const noCommits: readonly CommitNode[] = []

/** Starts a walk. `ends` are commits to treat as having no parents, like shallow ones. */
export async function openHistory(
  repo: Repository,
  options: WalkOptions,
  ends: Iterable<string> = [],
): Promise<History> {
  throwIfAborted(options.signal)
  const [objects, shallow] = await Promise.all([ObjectTable.open(repo), repo.shallow()])
  return new History(objects, [...shallow, ...ends], options)
}

/** The ids that HEAD and the refs hold, peeled where that is known. */
export async function* refTips(repo: Repository): AsyncGenerator<string> {
  const head = await repo.refs.get('HEAD')
  if (head) yield head.hash
  for await (const ref of repo.refs.list()) yield ref.commit ?? ref.hash
}

/** A repository's commits, read on demand. `load` and `peel` yield to the event loop when due. */
export class History {
  readonly limits: Limits
  readonly slicer: TimeSlicer
  readonly allowsMissing: boolean
  readonly #commits = new Map<number, CommitNode>()
  /** The target of each tag that has been read. */
  readonly #tagTargets = new Map<number, number>()
  readonly #shallow: Set<number>
  #graph: CommitGraph | undefined
  #reads = 0

  constructor(
    readonly objects: ObjectTable,
    shallow: readonly string[],
    options: WalkOptions,
  ) {
    this.limits = limitsOf(options)
    this.slicer = new TimeSlicer(options.signal)
    this.allowsMissing = options.allowMissing ?? false
    this.#shallow = new Set(shallow.map((id) => objects.numberOf(id)))
  }

  get hasShallow(): boolean {
    return this.#shallow.size > 0
  }

  isShallow(commit: CommitNode): boolean {
    return this.#shallow.has(commit.object)
  }

  /** Converts ids to their numbers in the object table. */
  async numberAll(ids: Iterable<string> = []): Promise<number[]> {
    const numbers: number[] = []
    await each(ids, this.slicer, (id) => numbers.push(this.objects.numberOf(id)))
    return numbers
  }

  /** Returns the one node for an object number, which may not be loaded yet. */
  commit(object: number): CommitNode {
    let commit = this.#commits.get(object)
    if (commit) return commit
    const sequence = this.#commits.size
    commit = {
      object,
      sequence,
      flags: 0,
      loaded: false,
      tree: -1,
      time: 0,
      parents: noCommits,
    }
    this.#commits.set(object, commit)
    return commit
  }

  /** Reads the commit into its node. Returns false if the repository has no such commit. */
  async load(commit: CommitNode): Promise<boolean> {
    if (this.slicer.due) await this.slicer.yield()
    if (commit.loaded) return true
    if (++this.#reads === READS_BEFORE_GRAPH) this.#graph = await openGraph(this.objects.repo)
    const { objects } = this
    let parents: CommitNode[]
    const inGraph = this.#graph?.get(objects.idAt(commit.object))
    if (inGraph) {
      commit.tree = objects.number(inGraph.tree.bytes, inGraph.tree.at)
      commit.time = inGraph.time
      parents = inGraph.parents.map(({ bytes, at }) => this.commit(objects.number(bytes, at)))
    } else {
      const found = await objects.read(commit.object)
      if (found?.type !== 'commit') return false
      const parsed = parseCommitSummary(found.data, objects.format)
      commit.tree = objects.numberOf(parsed.tree)
      commit.time = parsed.time
      parents = parsed.parents.map((id) => this.commit(objects.numberOf(id)))
    }
    if (!this.isShallow(commit)) commit.parents = parents
    commit.loaded = true
    return true
  }

  /** Like `load`, but throws `MISSING_OBJECT`. */
  async mustLoad(commit: CommitNode): Promise<CommitNode> {
    if (await this.load(commit)) return commit
    throw this.objects.missingError(commit.object, 'commit')
  }

  /** Follows tags. An object's type is looked up only if `knownType` does not return it. */
  async peel(
    object: number,
    knownType?: (object: number) => ObjectType | undefined,
  ): Promise<Peeled> {
    const { objects } = this
    for (const tags: number[] = []; ;) {
      if (this.slicer.due) await this.slicer.yield()
      let target = this.#tagTargets.get(object)
      if (target === undefined) {
        const isLoaded = this.#commits.get(object)?.loaded
        const type = isLoaded ? 'commit' : (knownType?.(object) ?? (await objects.type(object)))
        const tag = type === 'tag' && (await objects.read(object))
        if (!tag) return { object, type, tags }
        target = objects.numberOf(parseTagSummary(tag.data, objects.format).object)
        this.#tagTargets.set(object, target)
      }
      checkLimit(this.limits, 'tagDepth', tags.push(object), 'tags of tags')
      object = target
    }
  }

  /** The loaded commit that an id peels to, if any. */
  async find(id: string): Promise<CommitNode | null> {
    const { object, type } = await this.peel(this.objects.numberOf(id))
    return type === 'commit' ? this.mustLoad(this.commit(object)) : null
  }

  async findAll(ids: Iterable<string>): Promise<CommitNode[]> {
    const commits: CommitNode[] = []
    for (const id of ids) {
      const commit = await this.find(id)
      if (commit) commits.push(commit)
    }
    return commits
  }

  /** The parents that a commit names, even if it is shallow. */
  async storedParents(id: string): Promise<string[]> {
    const object = this.objects.numberOf(id)
    const found = await this.objects.read(object)
    if (found?.type !== 'commit') throw this.objects.missingError(object, 'commit')
    return parseCommitSummary(found.data, this.objects.format).parents
  }

  /** Every node created so far. */
  commits(): Iterable<CommitNode> {
    return this.#commits.values()
  }
}

async function openGraph(repo: Repository): Promise<CommitGraph | undefined> {
  try {
    const files = (await repo.objects.commitGraph?.()) ?? []
    return files.length > 0 ? new CommitGraph(files, repo.objectFormat) : undefined
  } catch {
    // The commit-graph is only an optimization: the commits hold the same data.
    return undefined
  }
}
