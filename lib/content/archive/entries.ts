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
  /** The wanted paths that lead through it, or that it is below. */
  paths: readonly string[][]
  isIgnored?: boolean
}

/**
 * Yields what `git archive` takes from a tree: the entries at or below `paths` that are not marked
 * `export-ignore`, each after its folders. Their blobs have been announced.
 */
export async function* archiveEntries(
  reader: ContentReader,
  tree: string,
  paths: readonly string[][],
): AsyncGenerator<FileEntry> {
  await prefetchPaths(reader, tree, paths)
  const rules = new ExportIgnore(reader.limits)

  async function childrenOf(folder: Node, depth: number): Promise<Node[] | null> {
    if (folder.type !== 'tree' || folder.isIgnored) return null
    let entries = await readTree(reader, folder.hash)
    checkNames(folder, entries)
    const file = entries.find(({ name, type }) => name === '.gitattributes' && type === 'blob')
    const isWhole = folder.paths.some((names) => names.length <= depth)
    const pathsAt = (name: string): readonly string[][] =>
      isWhole ? folder.paths : folder.paths.filter((names) => names[depth] === name)
    if (!isWhole) {
      if (file) await reader.prefetch({ kind: 'objects', ids: [file.hash], type: 'blob' })
      entries = entries.filter(({ name }) => pathsAt(name).length > 0)
    }
    rules.enter(folder.path, depth, file && (await readAttributes(reader, file)))
    const children: Node[] = []
    for (const entry of entries) {
      const path = joinPath(folder.path, entry.name)
      const isIgnored = rules.isIgnored(path, entry.type !== 'blob')
      children.push({
        ...fileEntry(path, entry),
        depth: depth + 1,
        paths: pathsAt(entry.name),
        isIgnored,
      })
      await reader.pace()
    }
    return children
  }

  // Git writes a folder only once it meets a file below it, even if that file is ignored.
  let pendingFolders: Node[] = []
  const root = { ...fileEntry('', folderEntry('', tree)), depth: 0, paths }
  for await (const node of walkDepthFirst<Node>(reader, [root], childrenOf)) {
    pendingFolders = pendingFolders.filter(({ depth }) => depth < node.depth)
    if (node.type !== 'tree') {
      yield* pendingFolders.splice(0)
      if (!node.isIgnored) yield node
    } else if (node !== root) pendingFolders.push(node)
  }
}

async function prefetchPaths(
  reader: ContentReader,
  tree: string,
  paths: readonly string[][],
): Promise<void> {
  const ids: Record<TreeEntry['type'], string[]> = { tree: [], blob: [], commit: [] }
  for (const names of paths) {
    const [entry] = await findEntries(reader, [tree], names)
    const path = names.join('/')
    const advice = /[*?[]|^:/.test(path) ? 'patterns are not supported' : 'check the path'
    if (!entry) throw new GitError('NOT_FOUND', `the revision has no '${path}'; ${advice}`)
    ids[entry.type].push(entry.hash)
  }
  await reader.prefetch({ kind: 'trees', ids: ids.tree, blobs: true })
  await reader.prefetch({ kind: 'objects', ids: ids.blob, type: 'blob' })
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
