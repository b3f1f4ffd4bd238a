import { GitError } from '../../errors.js'
import { checkLimit } from '../../limits.js'
import { specialNames } from '../../object/fsck/names.js'
import { type FileEntry, fileEntry } from '../files.js'
import type { TreeEntry } from '../formats/tree.js'
import type { ContentReader } from '../reader.js'
import { findEntries, folderEntry, joinPath, readTree, walkDepthFirst } from '../trees.js'
import { ExportIgnore } from './export-ignore.js'

interface Node extends FileEntry {
  depth: number
  isIgnored?: boolean
}

/**
 * Yields what `git archive` takes from a tree: the entries at or below a path that are not marked
 * `export-ignore`, each after its folders. Their blobs have been announced.
 */
export async function* archiveEntries(
  reader: ContentReader,
  tree: string,
  names: readonly string[],
): AsyncGenerator<FileEntry> {
  await prefetchPath(reader, tree, names)
  const rules = new ExportIgnore(reader.limits)

  async function childrenOf(folder: Node, depth: number): Promise<Node[] | null> {
    if (folder.type !== 'tree' || folder.isIgnored) return null
    let entries = await readTree(reader, folder.hash)
    checkNames(folder, entries)
    const file = entries.find(({ name, type }) => name === '.gitattributes' && type === 'blob')
    if (depth < names.length) {
      if (file) await reader.prefetch({ kind: 'objects', ids: [file.hash], type: 'blob' })
      entries = entries.filter(({ name }) => name === names[depth])
    }
    rules.enter(folder.path, depth, file && (await readAttributes(reader, file)))
    const children: Node[] = []
    for (const entry of entries) {
      const path = joinPath(folder.path, entry.name)
      const isIgnored = rules.isIgnored(path, entry.type !== 'blob')
      children.push({ ...fileEntry(path, entry), depth: depth + 1, isIgnored })
      await reader.pace()
    }
    return children
  }

  // Git writes a folder only once it meets a file below it, even if that file is ignored.
  let pendingFolders: Node[] = []
  const root = { ...fileEntry('', folderEntry('', tree)), depth: 0 }
  for await (const node of walkDepthFirst<Node>(reader, [root], childrenOf)) {
    pendingFolders = pendingFolders.filter(({ depth }) => depth < node.depth)
    if (node.type !== 'tree') {
      yield* pendingFolders.splice(0)
      if (!node.isIgnored) yield node
    } else if (node !== root) pendingFolders.push(node)
  }
}

async function prefetchPath(
  reader: ContentReader,
  tree: string,
  names: readonly string[],
): Promise<void> {
  const [entry] = await findEntries(reader, [tree], names)
  if (!entry)
    throw new GitError('NOT_FOUND', `the revision has no '${names.join('/')}'; check the path`)
  const ids = [entry.hash]
  if (entry.type === 'tree') await reader.prefetch({ kind: 'trees', ids, blobs: true })
  if (entry.type === 'blob') await reader.prefetch({ kind: 'objects', ids, type: 'blob' })
}

async function readAttributes(reader: ContentReader, { name, hash }: TreeEntry): Promise<Buffer> {
  checkLimit(reader.limits, 'patternBytes', await reader.blobSize(hash), `bytes in a ${name} file`)
  return reader.read(hash, 'blob')
}

/** Refuses names with which extracting could write outside the folder, or into a `.git`. */
function checkNames(folder: FileEntry, entries: TreeEntry[]): void {
  const seen = new Set<string>()
  for (const { name } of entries) {
    // Of two entries with one name, the second could be written through the first, if it is a link.
    if (seen.has(name) || /^\.\.?$|\//.test(name) || specialNames(name).includes('.git')) {
      const path = joinPath(folder.path, name)
      throw new GitError(
        'INVALID_OBJECT',
        `the path '${path}' is not safe to extract; run 'git fsck'`,
      )
    }
    seen.add(name)
  }
}
