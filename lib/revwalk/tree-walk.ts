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
interface Folder {
  /** The hash of the path and a slash, from which the hashes of the entries go on. */
  prefix: number
  ours: number[]
  theirs: number[]
  /** One of their trees here was taken for ours elsewhere, so its entries must be taken back. */
  moved: boolean
  children?: Map<string, Folder>
  /** Has been through their last tree here, which ours are likely to resemble. */
  scanner?: TreeScanner
}

export interface TreeRoots {
  /** The trees of commits. */
  ours: readonly number[]
  /** Trees that are wanted for themselves, and are in the selection already. */
  wanted?: readonly number[]
  theirs?: readonly number[]
  /** Objects at this depth and below are left out. */
  depth?: number
}

/**
 * Adds what trees reach to a selection. It goes path by path and level by level, which keeps the
 * versions of a folder together, as their deltas are, and meets each object at its least depth.
 * Their trees are opened only at paths where ours differ, so a small change costs little.
 */
export async function walkTrees(
  { objects, limits, slicer }: History,
  selection: ObjectSelection,
  { ours, wanted = [], theirs = [], depth: maxDepth = Infinity }: TreeRoots,
): Promise<void> {
  if (maxDepth === 0) return
  const reader = new TreeVersionReader(objects, slicer)
  const opened = new Set<number>()
  let next: Folder[] = []

  function childOf(folder: Folder, entry: TreeCursor, name: number): Folder {
    const key = entry.data.toString('latin1', entry.nameAt, entry.idAt - 1)
    let child = (folder.children ??= new Map<string, Folder>()).get(key)
    if (child) return child
    child = createFolder(mix(name, SLASH))
    folder.children.set(key, child)
    next.push(child)
    return child
  }

  async function openTheirs(folder: Folder): Promise<void> {
    const visit = (entry: TreeCursor): void => {
      const { type } = entry
      if (!type) return
      const object = objects.number(entry.data, entry.idAt)
      const name = hashName(folder.prefix, entry)
      if (type === 'tree') {
        const child = childOf(folder, entry, name)
        child.theirs.push(object)
        child.moved ||= selection.has(object)
      }
      selection.addUninteresting(object, type, name)
    }
    const trees = folder.theirs.splice(0).filter((tree) => opened.size < opened.add(tree).size)
    if (trees.length === 0) return
    const scanner = new TreeScanner(objects.format)
    await reader.scan(trees, scanner, visit, ignore)
    if (folder.ours.length > 0) folder.scanner = scanner
  }

  async function openOurs(folder: Folder): Promise<void> {
    const visit = (entry: TreeCursor): void => {
      const { type } = entry
      if (!type) return
      const object = objects.number(entry.data, entry.idAt)
      const name = hashName(folder.prefix, entry)
      if (selection.add(object, type, name) && type === 'tree') {
        childOf(folder, entry, name).ours.push(object)
      }
    }
    const trees = folder.ours.filter((tree) => !selection.isUninteresting(tree))
    const scanner = folder.scanner ?? new TreeScanner(objects.format)
    await reader.scan(trees, scanner, visit, (tree, isMissing) => {
      if (!isMissing) throw objects.wrongTypeError(tree, 'tree')
      selection.missing.push(tree)
    })
  }

  const root = { ...createFolder(0), theirs: [...theirs] }
  for (const tree of theirs) selection.addUninteresting(tree, 'tree')
  root.ours = await filtered(ours, slicer, (tree) => selection.add(tree, 'tree'))
  next.push(root)
  // As in git, what is directly inside a wanted tree counts as depth 0.
  await openOurs({ ...createFolder(0), ours: [...wanted] })

  // A partial clone may lack what it need not send, so it must find all that is theirs.
  let isThorough = objects.packs.some((pack) => pack.promisor)
  let unopened: Folder[] = []
  for (let depth = 0; next.length > 0 && depth + 1 < maxDepth; depth++) {
    const level = next
    next = []
    // A new folder may be an old one renamed, from anywhere.
    isThorough ||= level.some((folder) => folder.ours.length > 0 && folder.theirs.length === 0)
    if (level.some((folder) => folder.ours.length > 0)) {
      checkLimit(limits, 'treeDepth', depth, 'levels of folders in a tree')
    }
    for (const folder of level) {
      if (folder.ours.length > 0 || folder.moved) await openTheirs(folder)
      else unopened.push(folder)
    }
    if (isThorough) {
      for (const folder of unopened) await openTheirs(folder)
      unopened = []
    }
    for (const folder of level) if (folder.ours.length > 0) await openOurs(folder)
    for (const folder of level) folder.children = folder.scanner = undefined
  }
}

function createFolder(prefix: number): Folder {
  return { prefix, ours: [], theirs: [], moved: false, children: undefined, scanner: undefined }
}

/** Git's hash of a path, in which the last characters weigh most, so that `.c` files sort together. */
function hashName(prefix: number, { data, nameAt, idAt }: TreeCursor): number {
  let hash = prefix
  for (let at = nameAt; at < idAt - 1; at++) hash = mix(hash, data[at])
  return hash
}

function mix(hash: number, byte: number): number {
  const isSpace = byte <= 0x20 && (byte === 0x20 || byte === 9 || byte === 10 || byte === 13)
  return isSpace ? hash : ((hash >>> 2) + (byte << 24)) | 0
}
