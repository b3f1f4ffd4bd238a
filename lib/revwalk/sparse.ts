// The `sparse:oid` filter. See git-rev-list(1), "--filter".
import { GitError } from '../errors.js'
import { checkLimit } from '../limits.js'
import { TreeCursor } from '../object/tree.js'
import { each } from '../util/time-slicer.js'
import type { History } from './history.js'
import { findRevision, type RevisionScope } from './revisions.js'
import type { ObjectSelection } from './selection.js'
import { type PathState, SparsePatterns } from './sparse-patterns.js'
import { TreeScanner } from './tree-scanner.js'

/** Resolves the names of pattern files, such as `main:.sparse`, to blob ids. */
export async function findPatternFiles(
  history: History,
  names: readonly string[],
  scope?: RevisionScope,
): Promise<string[]> {
  const { objects, limits } = history
  const ids: string[] = []
  let bytes = 0
  for (const name of names) {
    const [revision] = name.split(':', 1)
    let id = await findRevision(history, revision, scope)
    if (id && revision !== name) id = await findPath(history, id, name.slice(revision.length + 1))
    const info = id && (await objects.info(objects.numberOf(id)))
    if (!id || !info || info.type !== 'blob') {
      const advice = "give a file's full id, or REVISION:PATH"
      throw new GitError(
        'INVALID_ARGUMENT',
        `unable to access sparse blob in '${name.slice(0, 200)}'; ${advice}`,
      )
    }
    bytes += info.size
    checkLimit(limits, 'patternBytes', bytes, 'bytes of sparse patterns')
    ids.push(id)
  }
  return ids
}

/** The id at a path in a commit or a tree, or in a tag of one. */
async function findPath(history: History, start: string, path: string): Promise<string | null> {
  const { objects, slicer } = history
  const { object, type } = await history.peel(objects.numberOf(start))
  let found = type === 'commit' ? (await history.mustLoad(history.commit(object))).tree : object
  for (const name of path.split('/')) {
    const tree = (await objects.type(found)) === 'tree' && (await objects.read(found))
    if (!tree) return null
    const entry = new TreeCursor(tree.data, objects.format)
    let isFound = false
    while (!isFound && entry.next()) isFound = entry.name === name
    // A submodule's entry may name any object, even one that is hidden.
    if (!isFound || entry.type === null) return null
    found = objects.number(entry.data, entry.idAt)
    if (slicer.due) await slicer.yield()
  }
  return objects.id(found)
}

/** The blobs of a selection that the pattern file `id` selects, at any of their paths. */
export async function selectSparsely(
  history: History,
  selection: ObjectSelection,
  id: string,
  wantedTrees: readonly number[],
): Promise<Set<number>> {
  const { objects, limits, slicer } = history
  const file = await objects.read(objects.numberOf(id))
  if (!file) throw objects.missingError(objects.numberOf(id), 'blob')
  const patterns = await SparsePatterns.parse(file.data, limits, slicer)
  const roots: number[] = []
  for (const object of selection.toSend.objects) {
    if (selection.type(object) !== 'commit') continue
    roots.push((await history.mustLoad(history.commit(object))).tree)
  }
  const walk = new SparseWalk(history, selection, patterns)
  await walk.add(patterns.root, roots)
  // Git does not match the patterns against a tree that is wanted by id.
  await walk.add({ ...patterns.root, isSelected: false }, wantedTrees)
  return walk.run()
}

/** The trees at all the paths that have one state. */
interface Group {
  state: PathState
  seen: Set<number>
  unread: number[]
}

class SparseWalk {
  readonly #groups = new Map<string, Group>()
  /** The groups that have unread trees. */
  readonly #queue = new Set<Group>()
  readonly #seen = new Set<number>()
  #states = 0

  constructor(
    private readonly history: History,
    private readonly selection: ObjectSelection,
    private readonly patterns: SparsePatterns,
  ) {}

  async add(state: PathState, trees: readonly number[]): Promise<void> {
    if (!state.isSelected && state.positions.length === 0) return
    const key = `${state.isSelected} ${state.positions.join()}`
    const group = this.#groups.get(key) ?? { state, seen: new Set(), unread: [] }
    if (!this.#groups.has(key)) this.#countStates(state.positions.length)
    this.#groups.set(key, group)
    await each(trees, this.history.slicer, (tree) => {
      if (group.seen.has(tree) || !this.selection.has(tree)) return
      if (this.#seen.has(tree)) this.#countStates(1)
      this.#seen.add(tree)
      group.seen.add(tree)
      group.unread.push(tree)
      this.#queue.add(group)
    })
  }

  async run(): Promise<Set<number>> {
    const { patterns, history } = this
    const selected = new Set<number>()
    for (const group of this.#queue) {
      this.#queue.delete(group)
      const entries = await this.#read(group.unread.splice(0))
      for (const [name, trees] of entries.tree) {
        await this.add(await patterns.enter(group.state, name, true), trees)
      }
      for (const [name, blobs] of entries.blob) {
        const { isSelected } = await patterns.enter(group.state, name, false)
        if (isSelected) await each(blobs, history.slicer, (blob) => selected.add(blob))
      }
    }
    return selected
  }

  /** The entries of the trees that are in the selection, by type and then by name. */
  async #read(trees: number[]): Promise<Record<'tree' | 'blob', Map<string, number[]>>> {
    const { objects, slicer } = this.history
    const entries = { tree: new Map<string, number[]>(), blob: new Map<string, number[]>() }
    const visit = ({ type, data, nameAt, idAt }: TreeCursor): void => {
      if (!type) return
      const object = objects.number(data, idAt)
      if (!this.selection.has(object)) return
      const name = data.toString('latin1', nameAt, idAt - 1)
      const versions = entries[type].get(name)
      if (versions) versions.push(object)
      else entries[type].set(name, [object])
    }
    const scanner = new TreeScanner(objects.format)
    for (const tree of trees) {
      const found = await objects.read(tree)
      if (found?.type !== 'tree') throw objects.missingError(tree, 'tree')
      scanner.scan(found.data, visit)
      if (slicer.due) await slicer.yield()
    }
    return entries
  }

  #countStates(states: number): void {
    this.#states += states
    checkLimit(
      this.history.limits,
      'patternStates',
      this.#states,
      'partial matches of sparse patterns',
    )
  }
}
