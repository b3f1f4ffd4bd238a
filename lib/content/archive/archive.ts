// See git-archive(1).
import { pipeline } from 'node:stream'
import { createGzip } from 'node:zlib'
import { GitError } from '../../errors.js'
import { checkLimit, KiB, type Limits, MiB } from '../../limits.js'
import type { Repository } from '../../store/repository.js'
import { ignore } from '../../util/callbacks.js'
import { checkOptions } from '../../util/check-options.js'
import type { ReadableOf } from '../../util/types.js'
import type { FileEntry, ReadFileOptions } from '../files.js'
import { Mode } from '../formats/tree.js'
import type { LfsFile } from '../lfs.js'
import { type ContentReader, contentStream } from '../reader.js'
import { peelTo, resolveRevision } from '../resolve.js'
import { splitPath } from '../trees.js'
import { archiveEntries } from './entries.js'
import { entryHeader, globalHeader, padding, type TarEntry, trailer, TypeFlag } from './tar.js'

/** A larger file is streamed. For a smaller one, a stream costs more time than it saves memory. */
const MAX_BUFFERED_FILE = 1 * MiB
const CHUNK_BYTES = 128 * KiB
/** With git's default `tar.umask`, 002. */
const Permissions = { File: 0o664, Executable: 0o775, Folder: 0o775, Symlink: 0o777 }

/** The options of {@link archive}. */
export interface ArchiveOptions extends ReadFileOptions {
  /** Takes only this folder or file, which keeps its whole path. It has no wildcards. */
  path?: string
  /** Text to put before every path. End it with a slash to make it a folder. */
  prefix?: string
  /** `'tar'` by default. */
  format?: 'tar' | 'tar.gz'
  /** @internal Several paths, in place of `path`. */
  paths?: readonly string[]
  /** @internal Called with the name of each entry, as it is in the archive. */
  onEntry?: (name: string) => void
}

/**
 * Returns a stream of a revision's files as a tar archive, as `git archive` writes it. Of the
 * attributes in `.gitattributes`, only `export-ignore` is applied.
 *
 * It fails as {@link listFiles} does, with `NOT_FOUND` if `path` is missing, with `LIMIT_EXCEEDED`
 * beyond `limits.archiveBytes`, and with `INVALID_OBJECT` for a path that is unsafe to extract, such
 * as one with `..` or `.git`.
 *
 * @example
 * const tarball = archive(repo, 'v1.0', { prefix: 'project-1.0/', format: 'tar.gz' })
 * await pipeline(tarball, createWriteStream('project-1.0.tar.gz'))
 */
export function archive(
  repo: Repository,
  revision: string,
  options: ArchiveOptions = {},
): ReadableOf<Buffer> {
  checkOptions(options, { prefix: 'string', lfs: 'boolean' })
  const { prefix = '', format = 'tar' } = options
  if (!['tar', 'tar.gz'].includes(format)) {
    throw new GitError('INVALID_ARGUMENT', `unknown format '${format}'; use 'tar' or 'tar.gz'`)
  }
  if (prefix.includes('\0')) throw new GitError('INVALID_ARGUMENT', "'prefix' cannot contain NUL")
  const paths = (options.paths?.length ? options.paths : [options.path]).map(splitPath)
  async function* bytes(reader: ContentReader): AsyncGenerator<Buffer> {
    const tar = joinAndEnd(tarParts(reader, revision, { ...options, paths, prefix }), reader.limits)
    if (format === 'tar') yield* tar
    else yield* pipeline(tar, createGzip({ chunkSize: CHUNK_BYTES }), ignore)
  }
  return contentStream(repo, options, bytes, { objectMode: false })
}

async function* tarParts(
  reader: ContentReader,
  revision: string,
  {
    paths,
    prefix,
    onEntry,
    lfs,
  }: { paths: string[][]; prefix: string } & Pick<ArchiveOptions, 'onEntry' | 'lfs'>,
): AsyncGenerator<Buffer> {
  const { id, type } = await reader.peel(await resolveRevision(reader, revision, 'tree'))
  const commit = type === 'commit' ? await reader.commit(id) : undefined
  const tree = commit?.tree ?? (await peelTo(reader, id, 'tree'))
  const time = commit?.time ?? Math.floor(Date.now() / 1000)
  yield globalHeader(commit && id, time)
  if (prefix.endsWith('/')) {
    const top = folder(prefix.replace(/\/+$/, ''), tree)
    onEntry?.(top.path)
    yield entryHeader(top, time)
  }
  let entries = archiveEntries(reader, tree, paths)
  if (lfs) entries = (await import('../lfs.js')).withLfsFiles(reader, tree, entries)
  for await (const entry of entries) {
    onEntry?.(prefix + entry.path + (entry.type === 'blob' ? '' : '/'))
    yield* entryParts(reader, { ...entry, path: prefix + entry.path }, time)
  }
}

/** A submodule is an empty folder. */
function folder(path: string, hash: string): TarEntry {
  return { path: `${path}/`, hash, type: TypeFlag.Folder, permissions: Permissions.Folder }
}

async function* entryParts(
  reader: ContentReader,
  { path, mode, type, hash, lfs }: FileEntry & { lfs?: LfsFile },
  time: number,
): AsyncGenerator<Buffer> {
  if (type !== 'blob') yield entryHeader(folder(path, hash), time)
  else if (mode === Mode.Symlink) {
    const link = await reader.read(hash, 'blob')
    const permissions = Permissions.Symlink
    yield entryHeader({ path, hash, type: TypeFlag.Symlink, permissions, link }, time)
  } else {
    const size = lfs?.size ?? (await reader.blobSize(hash))
    const permissions = mode === Mode.Executable ? Permissions.Executable : Permissions.File
    yield entryHeader({ path, hash, type: TypeFlag.File, permissions, size }, time)
    const isSmall = size <= Math.min(MAX_BUFFERED_FILE, reader.limits.bufferedObjectBytes)
    yield* lfs?.content ?? (isSmall ? [await reader.read(hash, 'blob')] : reader.blobChunks(hash))
    yield padding(size)
  }
}

/** Joins small parts, since each write to a file or to zlib has a fixed cost, and adds the trailer. */
async function* joinAndEnd(parts: AsyncIterable<Buffer>, limits: Limits): AsyncGenerator<Buffer> {
  const pending: Buffer[] = []
  let [total, yielded] = [0, 0]
  for await (const part of parts) {
    pending.push(part)
    total += part.length
    checkLimit(limits, 'archiveBytes', total, 'bytes in the archive')
    if (total - yielded < CHUNK_BYTES) continue
    yielded = total
    yield Buffer.concat(pending.splice(0))
  }
  yield Buffer.concat([...pending, trailer(total)])
}
