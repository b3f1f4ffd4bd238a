// Finding paths in trees, and walking them.
import { GitError } from '../errors.js'
import { checkLimit } from '../limits.js'
import { TreeCursor } from '../object/tree.js'
import { checkArgument } from '../util/check-options.js'
import type { MaybePromise } from '../util/maybe-promise.js'
import { encodeText } from '../util/text.js'
import { entryAt, Mode, type TreeEntry } from './formats/tree.js'
import type { ContentReader } from './reader.js'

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
    if (entries.push(entryAt(cursor)) % 4096 === 0) await reader.pace()
  }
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

/**
 * Yields nodes depth first, each before its children. `childrenOf` returns null for a leaf. It uses
 * a stack of its own, since nested generators would pass each node through every level.
 */
export async function* walkDepthFirst<Node>(
  reader: ContentReader,
  roots: Node[],
  childrenOf: (node: Node, depth: number) => MaybePromise<Node[] | null>,
): AsyncGenerator<Node> {
  const stack = [roots.values()]
  while (stack.length > 0) {
    const next = stack[stack.length - 1].next()
    if (next.done) {
      stack.pop()
      continue
    }
    yield next.value
    await reader.pace()
    const children = await childrenOf(next.value, stack.length - 1)
    if (!children) continue
    checkDepth(reader, stack.length - 1)
    stack.push(children.values())
  }
}
