import { checkLimit } from '../limits.js'
import type { TreeCursor } from '../object/tree.js'
import { ignore } from '../util/callbacks.js'
import { filtered } from '../util/time-slicer.js'
import type { History } from './history.js'
import type { ObjectSelection } from './selection.js'
import { TreeScanner } from './tree-scanner.js'
import { TreeVersionReader } from './tree-version-reader.js'

const SLASH = 0x2f

/** The trees found at one path. */
interface Directory {
  /** The name hash of the path and a slash. The entries' name hashes continue from it. */
  prefixHash: number
  interesting: number[]
  uninteresting: number[]
  /** An uninteresting tree here was selected at another path, so its entries must be excluded. */
  hasMovedTree: boolean
  children?: Map<string, Directory>
  /** Holds the last uninteresting tree here, which the interesting ones probably resemble. */
  scanner?: TreeScanner
}

export interface TreeRoots {
  /** The trees of commits. */
  interesting: readonly number[]
  /** Trees that are wanted by id, and are in the selection already. */
  wanted?: readonly number[]
  uninteresting?: readonly number[]
  /** Objects at this depth and below are left out. */
  depth?: number
  /** False leaves out all blobs, without looking up their ids. */
  needsBlobs?: boolean
}

/**
 * Selects the objects that trees reach. The walk is breadth first and groups trees by path. So the
 * versions of a folder, which are deltas of each other, are read together, and each object is found
 * at its least depth. Uninteresting trees are read only at paths that have an interesting tree, so
 * a small change costs little.
 */
export async function walkTrees(
  { objects, limits, slicer }: History,
  selection: ObjectSelection,
  {
    interesting,
    wanted = [],
    uninteresting = [],
    depth: maxDepth = Infinity,
    needsBlobs = true,
  }: TreeRoots,
): Promise<void> {
  if (maxDepth === 0) return
  const reader = new TreeVersionReader(objects, slicer)
  const alreadyRead = new Set<number>()
  const next: Directory[] = []

  function childOf(directory: Directory, entry: TreeCursor, nameHash: number): Directory {
    const key = entry.data.toString('latin1', entry.nameAt, entry.idAt - 1)
    directory.children ??= new Map()
    let child = directory.children.get(key)
    if (child) return child
    child = createDirectory(hashByte(nameHash, SLASH))
    directory.children.set(key, child)
    next.push(child)
    return child
  }

  async function readUninteresting(directory: Directory): Promise<void> {
    const visit = (entry: TreeCursor): void => {
      const { type } = entry
      if (!type) return
      const object = objects.number(entry.data, entry.idAt)
      const nameHash = hashName(directory.prefixHash, entry)
      if (type === 'tree') {
        const child = childOf(directory, entry, nameHash)
        child.uninteresting.push(object)
        child.hasMovedTree ||= selection.has(object)
      }
      selection.addUninteresting(object, type, nameHash)
    }
    const trees = directory.uninteresting
      .splice(0)
      .filter((tree) => alreadyRead.size < alreadyRead.add(tree).size)
    if (trees.length === 0) return
    const scanner = new TreeScanner(objects.format)
    await reader.scan(trees, scanner, visit, ignore)
    if (hasInteresting(directory)) directory.scanner = scanner
  }

  async function readInteresting(directory: Directory): Promise<void> {
    const visit = (entry: TreeCursor): void => {
      const { type } = entry
      if (!type || (type === 'blob' && !needsBlobs)) return
      const object = objects.number(entry.data, entry.idAt)
      const nameHash = hashName(directory.prefixHash, entry)
      if (selection.add(object, type, nameHash) && type === 'tree') {
        childOf(directory, entry, nameHash).interesting.push(object)
      }
    }
    const trees = directory.interesting.filter((tree) => !selection.isUninteresting(tree))
    const scanner = directory.scanner ?? new TreeScanner(objects.format)
    await reader.scan(trees, scanner, visit, (tree, isMissing) => {
      if (!isMissing) throw objects.wrongTypeError(tree, 'tree')
      selection.missing.push(tree)
    })
  }

  const root = { ...createDirectory(0), uninteresting: [...uninteresting] }
  for (const tree of uninteresting) selection.addUninteresting(tree, 'tree')
  root.interesting = await filtered(interesting, slicer, (tree) => selection.add(tree, 'tree'))
  next.push(root)
  // As in git, what is directly inside a wanted tree counts as depth 0.
  await readInteresting({ ...createDirectory(0), interesting: [...wanted] })

  // A partial clone may lack objects that the receiver has, so it must mark all of those.
  let readsAllUninteresting = objects.packs.some((pack) => pack.promisor)
  const skipped: Directory[] = []

  async function readLevel(level: Directory[], depth: number): Promise<void> {
    const changed = level.filter(hasInteresting)
    // A new directory may be an old one that was moved from any other path.
    readsAllUninteresting ||= changed.some((directory) => directory.uninteresting.length === 0)
    if (changed.length > 0) checkLimit(limits, 'treeDepth', depth, 'levels of folders in a tree')
    for (const directory of level) {
      if (hasInteresting(directory) || directory.hasMovedTree) await readUninteresting(directory)
      else skipped.push(directory)
    }
    if (readsAllUninteresting) {
      for (const directory of skipped.splice(0)) await readUninteresting(directory)
    }
    for (const directory of changed) await readInteresting(directory)
    for (const directory of level) {
      directory.children = undefined
      directory.scanner = undefined
    }
  }

  for (let depth = 0; next.length > 0 && depth + 1 < maxDepth; depth++) {
    await readLevel(next.splice(0), depth)
  }
}

function hasInteresting(directory: Directory): boolean {
  return directory.interesting.length > 0
}

function createDirectory(prefixHash: number): Directory {
  return {
    prefixHash,
    interesting: [],
    uninteresting: [],
    hasMovedTree: false,
    children: undefined,
    scanner: undefined,
  }
}

/**
 * Git's name hash of a path. The last characters weigh most, so that `.c` files sort together.
 * See Documentation/technical/bitmap-format.adoc in git's source, "Name-hash cache".
 */
function hashName(prefixHash: number, { data, nameAt, idAt }: TreeCursor): number {
  let hash = prefixHash
  for (let at = nameAt; at < idAt - 1; at++) hash = hashByte(hash, data[at])
  return hash
}

function hashByte(hash: number, byte: number): number {
  const isSpace = byte <= 0x20 && (byte === 0x20 || byte === 9 || byte === 10 || byte === 13)
  return isSpace ? hash : ((hash >>> 2) + (byte << 24)) | 0
}
