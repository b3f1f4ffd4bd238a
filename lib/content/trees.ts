// Finding paths in trees, and walking them.
import { GitError } from '../errors.js'
import { checkLimit } from '../limits.js'
import { TreeCursor } from '../object/tree.js'
import { checkArgument } from '../util/check-options.js'
import type { MaybePromise } from '../util/maybe-promise.js'
import { encodeText } from '../util/text.js'
import { entryAt, Mode, type TreeEntry } from './formats/tree.js'
import type { ContentReader } from './reader.js'

/** Roughly the memory that a parsed entry takes, besides its name. */
const ENTRY_BYTES = 256

/** The names in a path that is to be read. The root, '' or '.', has none. */
export function splitPath(path = ''): string[] {
  checkArgument('the path', path, 'string')
  const names = path.split('/').filter((name) => name !== '' && name !== '.')
  if (!names.includes('..')) return names
  throw new GitError('INVALID_ARGUMENT', `the path '${path}' has '..'; give it from the root`)
}

export function joinPath(folder: string, name: string): string {
  return folder === '' ? name : `${folder}/${name}`
}

export async function readTree(reader: ContentReader, id: string): Promise<TreeEntry[]> {
  const cursor = new TreeCursor(await reader.read(id, 'tree'), reader.format)
  const entries: TreeEntry[] = []
  while (cursor.next()) {
    entries.push(entryAt(cursor))
    checkFolderBytes(reader, entries.length * ENTRY_BYTES + cursor.end)
    if (entries.length % 4096 === 0) await reader.pace()
  }
  reader.countTreeEntries(entries.length)
  return entries
}

/** The entry at one path in each of several trees, or null. Each level is one batch of reads. */
export async function findEntries(
  reader: ContentReader,
  trees: readonly string[],
  names: readonly string[],
): Promise<(TreeEntry | null)[]> {
  checkDepth(reader, names.length - 1)
  let entries = trees.map((hash): TreeEntry | null => folderEntry('', hash))
  for (const name of names) {
    const ids = entries.flatMap((entry) => (entry?.type === 'tree' ? entry.hash : []))
    await reader.prefetch({ kind: 'objects', ids, type: 'tree' })
    const children = new Map<string, TreeEntry | null>()
    for (const id of new Set(ids)) children.set(id, await findChild(reader, id, name))
    entries = entries.map((entry) => (entry?.type === 'tree' && children.get(entry.hash)) || null)
  }
  return entries
}

export function folderEntry(name: string, hash: string): TreeEntry {
  return { name, mode: Mode.Folder, type: 'tree', hash }
}

async function findChild(
  reader: ContentReader,
  id: string,
  name: string,
): Promise<TreeEntry | null> {
  const wanted = encodeText(name)
  const cursor = new TreeCursor(await reader.read(id, 'tree'), reader.format)
  while (cursor.next()) {
    const { data, nameAt, idAt } = cursor
    const isSameLength = idAt - 1 - nameAt === wanted.length
    if (isSameLength && wanted.compare(data, nameAt, idAt - 1) === 0) return entryAt(cursor)
  }
  return null
}

export function checkDepth(reader: ContentReader, depth: number): void {
  checkLimit(reader.limits, 'treeDepth', depth, 'folders within folders')
}

function checkFolderBytes(reader: ContentReader, bytes: number): void {
  checkLimit(reader.limits, 'folderBytes', bytes, 'bytes to list a folder and those above it')
}

/**
 * Yields nodes depth first, each before its children. `childrenOf` returns null for a leaf. It uses
 * a stack of its own, since nested generators would pass each node through every level.
 */
export async function* walkDepthFirst<Node extends { path: string }>(
  reader: ContentReader,
  roots: Node[],
  childrenOf: (node: Node, depth: number) => MaybePromise<Node[] | null>,
): AsyncGenerator<Node> {
  const stack = [{ nodes: roots.values(), totalBytes: 0 }]
  while (stack.length > 0) {
    const depth = stack.length - 1
    const next = stack[depth].nodes.next()
    if (next.done) {
      stack.pop()
      continue
    }
    yield next.value
    await reader.pace()
    const children = await childrenOf(next.value, depth)
    if (!children) continue
    checkDepth(reader, depth)
    let { totalBytes } = stack[depth]
    for (const { path } of children) totalBytes += ENTRY_BYTES + path.length
    checkFolderBytes(reader, totalBytes)
    stack.push({ nodes: children.values(), totalBytes })
  }
}
