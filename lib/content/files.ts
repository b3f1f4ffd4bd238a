import { GitError } from '../errors.js'
import { checkLimit } from '../limits.js'
import type { Repository } from '../store/repository.js'
import { unlessAborted } from '../util/abort.js'
import { checkArgument, checkOptions } from '../util/check-options.js'
import type { ReadableOf, TextReadable } from '../util/types.js'
import type { TreeEntry } from './formats/tree.js'
import type { LfsFile } from './lfs.js'
import { type ContentOptions, ContentReader, contentStream } from './reader.js'
import { resolveAs } from './resolve.js'
import { findEntries, joinPath, readTree, splitPath, walkDepthFirst } from './trees.js'

/** A line of `git ls-tree`. */
export interface FileEntry extends Pick<TreeEntry, 'mode' | 'type' | 'hash'> {
  /** The path from the root of the repository. */
  path: string
}

/** The options of {@link readFile} and {@link streamFile}. */
export interface ReadFileOptions extends ContentOptions {
  /**
   * Gives the content of a Git LFS object in place of its pointer. A repository from `openRemote`
   * downloads it. Any other must have it, or the call fails with `MISSING_OBJECT`.
   */
  lfs?: boolean
}

/** The options of {@link listFiles}. */
export interface ListFilesOptions extends ContentOptions {
  /** Lists only this folder or file. It is a plain path, with no wildcards. */
  path?: string
  /** False lists one folder's own entries, including its folders. True by default. */
  recursive?: boolean
}

/**
 * Returns the bytes of a file, or the target of a symbolic link. Returns null if the path is
 * missing, a folder or a submodule.
 *
 * Throws as {@link resolve} does for the revision, `MISSING_OBJECT`, and `LIMIT_EXCEEDED` for a
 * file above `limits.bufferedObjectBytes`, which {@link streamFile} can read.
 *
 * @example
 * const { version } = JSON.parse(await readFile(repo, 'main', 'package.json'))
 */
export async function readFile(
  repo: Repository,
  revision: string,
  path: string,
  options: ReadFileOptions = {},
): Promise<Buffer | null> {
  checkArgument('the path', path, 'string')
  checkOptions(options, { lfs: 'boolean' })
  const reader = new ContentReader(repo, options)
  const blob = await unlessAborted(findBlob(reader, revision, splitPath(path)), reader.signal)
  if (!blob) return null
  const checkSize = (size: number): void =>
    checkLimit(reader.limits, 'bufferedObjectBytes', size, `bytes in '${path}', to hold whole`)
  for await (const { size, content } of lfsFileOf(reader, blob, options)) {
    checkSize(size)
    const chunks = []
    for await (const chunk of content) chunks.push(chunk)
    return Buffer.concat(chunks)
  }
  checkSize(blob.size)
  // The store's buffer may be shared with its cache.
  return Buffer.from(await unlessAborted(reader.read(blob.entry.hash, 'blob'), reader.signal))
}

/**
 * Returns a stream of a file's bytes. It fails as {@link readFile} does, and with `NOT_FOUND`
 * where that returns null.
 *
 * @example
 * await pipeline(streamFile(repo, 'main', 'video.mp4'), createWriteStream('video.mp4'))
 */
export function streamFile(
  repo: Repository,
  revision: string,
  path: string,
  options: ReadFileOptions = {},
): TextReadable {
  checkArgument('the path', path, 'string')
  checkOptions(options, { lfs: 'boolean' })
  const names = splitPath(path)
  async function* chunks(reader: ContentReader): AsyncGenerator<Buffer> {
    const blob = await findBlob(reader, revision, names)
    if (!blob)
      throw new GitError('NOT_FOUND', `'${revision}' has no file '${path}'; check the path`)
    for await (const { content } of lfsFileOf(reader, blob, options)) {
      yield* content
      return
    }
    // The store's buffers may be shared with its cache.
    for await (const chunk of reader.blobChunks(blob.entry.hash)) yield Buffer.from(chunk)
  }
  return contentStream(repo, options, chunks, { objectMode: false }) as TextReadable
}

interface FoundBlob {
  entry: TreeEntry
  size: number
  /** The revision's root tree. */
  root: string
}

/** Yields once if the blob is a pointer to follow. Leaving the loop ends the download. */
async function* lfsFileOf(
  reader: ContentReader,
  { entry, root }: FoundBlob,
  options: ReadFileOptions,
): AsyncGenerator<LfsFile> {
  if (!options.lfs) return
  const { withLfsFiles } = await import('./lfs.js')
  for await (const { lfs } of withLfsFiles(reader, root, [entry])) if (lfs) yield lfs
}

async function findBlob(
  reader: ContentReader,
  revision: string,
  names: string[],
): Promise<FoundBlob | null> {
  const root = await resolveAs(reader, revision, 'tree')
  const [entry] = await findEntries(reader, [root], names)
  if (entry?.type !== 'blob') return null
  await reader.prefetch({ kind: 'objects', ids: [entry.hash], type: 'blob' })
  return { entry, root, size: await reader.blobSize(entry.hash) }
}

/**
 * Returns a stream of a revision's files, links and submodules, as `git ls-tree -r` lists them. It
 * is empty if `path` is missing. It fails as {@link resolve} does, with `MISSING_OBJECT`, and with
 * `LIMIT_EXCEEDED` beyond the limits `treeDepth`, `treeEntries` and `folderBytes`.
 *
 * @example
 * for await (const { path } of listFiles(repo, 'main', { path: 'docs' })) console.log(path)
 */
export function listFiles(
  repo: Repository,
  revision: string,
  options: ListFilesOptions = {},
): ReadableOf<FileEntry> {
  checkOptions(options, { recursive: 'boolean' })
  const { recursive = true } = options
  const names = splitPath(options.path)
  return contentStream(repo, options, async function* (reader) {
    const [found] = await findEntries(reader, [await resolveAs(reader, revision, 'tree')], names)
    if (!found) return
    const start = fileEntry(names.join('/'), found)
    const ids = start.type === 'tree' ? [start.hash] : []
    await reader.prefetch(
      recursive ? { kind: 'trees', ids, blobs: false } : { kind: 'objects', ids, type: 'tree' },
    )
    const childrenOf = (entry: FileEntry): Promise<FileEntry[]> | null =>
      entry.type === 'tree' ? readFolder(reader, entry) : null
    if (!recursive) yield* (await childrenOf(start)) ?? [start]
    else {
      for await (const entry of walkDepthFirst(reader, [start], childrenOf)) {
        if (entry.type !== 'tree') yield entry
      }
    }
  })
}

async function readFolder(reader: ContentReader, folder: FileEntry): Promise<FileEntry[]> {
  const entries = await readTree(reader, folder.hash)
  return entries.map((entry) => fileEntry(joinPath(folder.path, entry.name), entry))
}

export function fileEntry(path: string, { mode, type, hash }: TreeEntry): FileEntry {
  return { path, mode, type, hash }
}
