// Writes a revision's files as a checkout does, but converts no content by `.gitattributes`.
import type { ReadFileOptions } from '../../content/files.js'
import { Mode, type TreeEntry } from '../../content/formats/tree.js'
import type { LfsFile } from '../../content/lfs.js'
import { ContentReader } from '../../content/reader.js'
import { resolveAs } from '../../content/resolve.js'
import { findEntries, joinPath, readTree, splitPath, walkDepthFirst } from '../../content/trees.js'
import { GitError } from '../../errors.js'
import { parsePointer } from '../../lfs/objects/pointer.js'
import { checkLimit, MiB } from '../../limits.js'
import type { Repository } from '../../store/repository.js'
import type { FileProgress } from '../progress-meter.js'
import type { Destination } from './destination.js'
import { isSafeName } from './safe-names.js'

/** A larger file is streamed. For a smaller one, a stream costs more time than it saves memory. */
const MAX_BUFFERED_FILE = 1 * MiB
/** PATH_MAX on Linux, less its NUL. */
const MAX_LINK_BYTES = 4095

export interface ExportOptions extends ReadFileOptions {
  /** Writes only this file, or the content of this folder. */
  path?: string
  /** If false, a link becomes a file that holds its target, as with `core.symlinks`. */
  symlinks?: boolean
  onProgress?: (progress: FileProgress) => void
  /** Called for each LFS pointer that is written as it is. */
  onPointer?: () => void
}

interface Entry extends TreeEntry {
  /** From the destination's root. */
  path: string
  lfs?: LfsFile
}

interface Totals {
  /** Files, links and submodules. */
  files: number
  /** Those and folders. */
  entries: number
  bytes: number
}

/** Checks every name and the limits first, and only then writes. LFS objects are counted later. */
export async function exportFiles(
  repo: Repository,
  revision: string,
  destination: Destination,
  options: ExportOptions,
): Promise<void> {
  const { symlinks = true, onProgress } = options
  const reader = new ContentReader(repo, options)
  const tree = await resolveAs(reader, revision, 'tree')
  const roots = await findRoots(reader, { revision, tree }, splitPath(options.path))
  // A reader counts the entries that it reads, so each pass has its own.
  const { total, byTree, largeBlobs } = await measure(new ContentReader(repo, options), roots)

  // As in a checkout, a folder with no file below it is left out.
  const hasFiles = ({ type, hash }: Entry): boolean =>
    type !== 'tree' || byTree.get(hash)?.files !== 0
  const childrenOf = (entry: Entry): Promise<Entry[]> | null =>
    entry.type === 'tree' && hasFiles(entry) ? readFolder(reader, entry.path, entry.hash) : null
  async function contentOf({ hash, lfs }: Entry): Promise<Buffer | AsyncIterable<Buffer>> {
    if (lfs) {
      total.bytes += lfs.size
      checkTotals(reader, total)
      return lfs.content
    }
    if (largeBlobs.has(hash)) return reader.blobChunks(hash)
    const data = await reader.read(hash, 'blob')
    if (parsePointer(data)) options.onPointer?.()
    return data
  }
  let entries = walkDepthFirst(reader, roots, childrenOf)
  if (options.lfs)
    entries = (await import('../../content/lfs.js')).withLfsFiles(reader, tree, entries)
  let done = 0
  for await (const entry of entries) {
    const { path, type, mode } = entry
    if (mode === Mode.Symlink && symlinks) destination.addLink(path, await readLink(reader, entry))
    else if (type === 'blob')
      await destination.addFile(path, mode === Mode.Executable, await contentOf(entry))
    else if (hasFiles(entry)) destination.addFolder(path)
    if (type === 'tree') continue
    done++
    onProgress?.({ phase: 'files', done, total: total.files })
  }
}

/** Returns the entries that go at the destination's root, and announces all below them. */
async function findRoots(
  reader: ContentReader,
  { revision, tree }: { revision: string; tree: string },
  names: string[],
): Promise<Entry[]> {
  const [found] = await findEntries(reader, [tree], names)
  if (!found) {
    throw new GitError('NOT_FOUND', `'${revision}' has no '${names.join('/')}'; check the path`)
  }
  const ids = [found.hash]
  if (found.type === 'blob') await reader.prefetch({ kind: 'objects', ids, type: 'blob' })
  if (found.type !== 'tree') return [{ ...found, path: found.name }]
  await reader.prefetch({ kind: 'trees', ids, blobs: true })
  return readFolder(reader, '', found.hash)
}

async function readFolder(reader: ContentReader, path: string, id: string): Promise<Entry[]> {
  const entries = await readTree(reader, id)
  return entries.map((entry) => ({ ...entry, path: joinPath(path, entry.name) }))
}

/**
 * Checks the names, and adds up what would be written. It reads each tree once, so a few trees that
 * repeat each other billions of times are refused at once.
 */
async function measure(
  reader: ContentReader,
  roots: Entry[],
): Promise<{ total: Totals; byTree: Map<string, Totals>; largeBlobs: Set<string> }> {
  const maxBuffered = Math.min(MAX_BUFFERED_FILE, reader.limits.bufferedObjectBytes)
  const largeBlobs = new Set<string>()
  const byTree = new Map<string, Totals>()
  let total: Totals = { files: 0, entries: 0, bytes: 0 }
  // A folder comes again after its own entries, with the totals from before them.
  type Step = Entry & { before?: Totals }
  async function childrenOf({ before, ...entry }: Step): Promise<Step[] | null> {
    const { type, path, hash } = entry
    if (before) byTree.set(hash, add(total, before, -1))
    if (before || type !== 'tree') return null
    const known = byTree.get(hash)
    if (!known) return [...(await readFolder(reader, path, hash)), { ...entry, before: total }]
    total = add(total, known)
    return null
  }

  for await (const entry of walkDepthFirst<Step>(reader, roots, childrenOf)) {
    if (entry.before) continue
    if (!isSafeName(entry)) {
      const advice = 'git refuses to check it out too; leave it out with --path'
      throw new GitError(
        'INVALID_OBJECT',
        `the path '${entry.path}' is not safe to write; ${advice}`,
      )
    }
    const bytes = entry.type === 'blob' ? await reader.blobSize(entry.hash) : 0
    if (bytes > maxBuffered) largeBlobs.add(entry.hash)
    total = add(total, { files: Number(entry.type !== 'tree'), entries: 1, bytes })
    checkTotals(reader, total)
  }
  checkTotals(reader, total)
  return { total, byTree, largeBlobs }
}

function add(a: Totals, b: Totals, sign = 1): Totals {
  return {
    files: a.files + sign * b.files,
    entries: a.entries + sign * b.entries,
    bytes: a.bytes + sign * b.bytes,
  }
}

function checkTotals({ limits }: ContentReader, { entries, bytes }: Totals): void {
  checkLimit(limits, 'treeEntries', entries, 'files and folders to export')
  checkLimit(limits, 'archiveBytes', bytes, 'bytes to export')
}

async function readLink(reader: ContentReader, { path, hash }: Entry): Promise<Buffer> {
  const size = await reader.blobSize(hash)
  const target = size > 0 && size <= MAX_LINK_BYTES && (await reader.read(hash, 'blob'))
  if (target && !target.includes(0)) return target
  const advice = 'write it as a file with -c core.symlinks=false'
  throw new GitError('INVALID_OBJECT', `the link '${path}' has an invalid target; ${advice}`)
}
