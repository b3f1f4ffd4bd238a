// The `files` of a commit: checking them, and storing their content.
import { isUint8Array } from 'node:util/types'
import { GitError } from '../../errors.js'
import { checkLimit } from '../../limits.js'
import { isId, isZeroId } from '../../object/id.js'
import { checkUnread, isAsyncIterable } from '../../store/new-object.js'
import type { ObjectStore } from '../../store/repository.js'
import { unlessAborted } from '../../util/abort.js'
import { ignore } from '../../util/callbacks.js'
import { checkArgument } from '../../util/check-options.js'
import type { Readable } from '../../util/classes.js'
import { decodeText, encodeText } from '../../util/text.js'
import { type FileMode, isFileMode, Mode } from '../formats/tree.js'
import type { ContentReader } from '../reader.js'
import { checkDepth, joinPath } from '../trees.js'

/** Text, which is stored as UTF-8, bytes, or a stream of either. */
export type NewContent = string | Uint8Array | AsyncIterable<Uint8Array | string>

/**
 * What to put at a path. Null deletes a file or a folder. Without a `mode`, a file keeps the one
 * that it has, and a new file is `100644`.
 */
export type FileChange =
  | NewContent
  | null
  | {
      /** The file's content, or the target of a symbolic link. */
      content: NewContent
      /** `100755` for an executable, `120000` for a symbolic link. */
      mode?: '100644' | '100755' | '120000'
    }
  | {
      /** The id of a blob that the repository has, or of a submodule's commit. */
      hash: string
      /** `160000` for a submodule. It cannot be that of a folder. */
      mode?: FileMode
    }

export type NewFile = { mode?: FileMode } & ({ content: NewContent } | { hash: string })

/** The changes at a path and below it. */
export interface Edit {
  path: string
  /** Null deletes what is at the path, before any `children` apply. */
  file?: NewFile | null
  children: Map<string, Edit>
}

/** Checks the files, and arranges them by folder. */
export function parseFiles(reader: ContentReader, files: [string, FileChange][]): Edit {
  const root: Edit = { path: '', children: new Map() }
  for (const [path, change] of files) {
    const names = splitNewPath(path)
    checkDepth(reader, names.length - 1)
    let edit = root
    for (const name of names) {
      const child = edit.children.get(name) ?? {
        path: joinPath(edit.path, name),
        children: new Map<string, Edit>(),
      }
      edit.children.set(name, child)
      edit = child
    }
    edit.file = change === null ? null : toNewFile(reader, path, change)
  }
  return root
}

function splitNewPath(path: string): string[] {
  checkArgument('a path', path, 'string')
  // Different strings can stand for the same bytes.
  const names = decodeText(encodeText(path)).split('/')
  if (!names.some((name) => /^\.{0,2}$|\0/.test(name))) return names
  throw invalidFile(path, "a path is names joined by '/', with no empty name, '.', '..' or NUL")
}

function isContent(value: unknown): value is NewContent {
  return typeof value === 'string' || isUint8Array(value) || isAsyncIterable(value)
}

function toNewFile(reader: ContentReader, path: string, change: unknown): NewFile {
  if (isContent(change)) return { content: change }
  const { content, hash, mode } = (change ?? {}) as Record<string, unknown>
  if (mode !== undefined && (!isFileMode(mode) || mode === Mode.Folder)) {
    throw invalidFile(path, "its mode must be '100644', '100755', '120000' or '160000'")
  }
  if (isContent(content) && mode !== Mode.Submodule) return { content, mode }
  const isHash = typeof hash === 'string' && isId(hash, reader.format) && !isZeroId(hash)
  if (isHash && content === undefined) return { hash: hash.toLowerCase(), mode }
  const forms = '{ content, mode }, or { hash, mode } with a full id, which a submodule needs'
  throw invalidFile(path, `give a string, a Buffer, a stream, null, ${forms}`)
}

export function invalidFile(path: string, problem: string): GitError {
  return new GitError('INVALID_ARGUMENT', `cannot commit '${path}': ${problem}`)
}

/**
 * Handles the errors of the Node streams among the files, which are read one at a time: an error
 * is thrown when its stream is read. Returns a function that destroys them all.
 */
export function holdStreams(files: [string, FileChange][]): () => void {
  const streams = files
    .map(([, change]) => (change as { content?: unknown } | null)?.content ?? change)
    .filter((content): content is Readable => isAsyncIterable(content) && 'destroy' in content)
  for (const stream of streams) stream.on('error', ignore)
  return () => {
    for (const stream of streams) stream.destroy()
  }
}

/** Returns the id of a file's content, after storing it if it is new. */
export async function storeFile(
  reader: ContentReader,
  objects: ObjectStore,
  file: NewFile,
): Promise<string> {
  if ('hash' in file) {
    if (file.mode !== Mode.Submodule) await reader.blobSize(file.hash)
    return file.hash
  }
  await reader.pace()
  const content = typeof file.content === 'string' ? encodeText(file.content) : file.content
  if (isUint8Array(content)) checkSize(reader, content.length)
  const data = isUint8Array(content) ? content : chunksOf(reader, content)
  return objects.write({ type: 'blob', data })
}

function checkSize(reader: ContentReader, size: number): void {
  checkLimit(reader.limits, 'objectBytes', size, 'bytes in a new file')
}

/** Yields a stream's chunks, and throws once the signal fires, even if the stream has stalled. */
async function* chunksOf(
  reader: ContentReader,
  stream: AsyncIterable<Uint8Array | string>,
): AsyncGenerator<Uint8Array | string> {
  checkUnread(stream)
  const iterator = stream[Symbol.asyncIterator]()
  try {
    for (let size = 0; ;) {
      await reader.pace()
      const next = await unlessAborted(iterator.next(), reader.signal)
      if (next.done) return
      // `objects.write` refuses a chunk of any other type.
      if (isContent(next.value)) size += Buffer.byteLength(next.value)
      checkSize(reader, size)
      yield next.value
    }
  } finally {
    // Not awaited, since it would wait for a stalled read.
    iterator.return?.().catch(ignore)
  }
}
