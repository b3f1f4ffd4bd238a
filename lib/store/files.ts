// Small files and folders are read synchronously: that takes microseconds, a tenth of the cost of
// using the thread pool. Anything that can take long (syncing, large files) is asynchronous.
import { fstatSync, readdirSync, readFileSync, realpathSync, type Stats, statSync } from 'node:fs'
import { open } from 'node:fs/promises'
import { resolve } from 'node:path'
import { systemCode, toGitError } from '../errors.js'
import { fileSource } from '../pack/read/byte-source.js'
import { decodeText, decodeTextFile, encodePath } from '../util/text.js'

export function isAbsent(error: unknown): boolean {
  const code = systemCode(error)
  return code === 'ENOENT' || code === 'ENOTDIR' || code === 'EISDIR' || code === 'ENAMETOOLONG'
}

/** Runs a file system call on `path`. Returns null if there is no such file. */
export function ifPresent<T>(path: string, call: (path: string | Buffer) => T): T | null {
  if (path.includes('\0')) return null
  try {
    return call(encodePath(path))
  } catch (error) {
    if (isAbsent(error)) return null
    throw toGitError(error, 'IO_ERROR')
  }
}

/** Awaits file system work, and wraps its failure as `IO_ERROR`. */
export async function withIoError<T>(work: Promise<T>): Promise<T> {
  try {
    return await work
  } catch (error) {
    throw toGitError(error, 'IO_ERROR')
  }
}

export function statOf(path: string): Stats | null {
  return ifPresent(path, (name) => statSync(name, { throwIfNoEntry: false })) ?? null
}

export function realPath(path: string): string {
  const real = ifPresent(path, (name) => realpathSync.native(name, 'buffer'))
  return real ? decodeText(real) : resolve(path)
}

/** A small file's text, without the byte-order mark that an editor may have added. */
export function readText(path: string): string | null {
  // A `stat` is much cheaper than the exception for a missing file.
  const bytes = statOf(path) && ifPresent(path, (name) => readFileSync(name))
  return bytes && decodeText(bytes).replace(/^\ufeff/, '')
}

/** The lines of a small file that are not blank. */
export function readLines(path: string): string[] {
  return (readText(path) ?? '').split(/\r?\n/).filter((line) => line.trim() !== '')
}

export function listFolder(path: string): string[] {
  const names = ifPresent(path, (name) => readdirSync(name, 'buffer')) ?? []
  return names.map((name) => decodeText(name))
}

/** Longer than a tick of any file system's clock, judged by whether it keeps fractions of a second. */
const tickMs = (stats: Stats): number => (stats.ctimeMs % 1000 === 0 ? 2100 : 25)

/** The metadata of a file or folder, taken just before reading it, to detect later changes. */
export class FileStamp {
  readonly #stats: Stats | null
  /**
   * The file changed within the last clock tick, so another change could leave the same metadata.
   */
  readonly #isRacy: boolean

  constructor(readonly path: string) {
    const stats = statOf(path)
    this.#stats = stats
    this.#isRacy = stats !== null && Math.abs(Date.now() - stats.ctimeMs) < tickMs(stats)
  }

  get isCurrent(): boolean {
    return !this.#isRacy && !this.hasChanged
  }

  /** The milliseconds after which any further change is certain to alter the metadata. */
  get racyMs(): number {
    return this.#stats && this.#isRacy ? tickMs(this.#stats) : 0
  }

  /** Whether the metadata differs. Unlike `isCurrent`, it misses a change within one clock tick. */
  get hasChanged(): boolean {
    const [before, now] = [this.#stats, statOf(this.path)]
    if (!before || !now) return before !== now
    return before.ino !== now.ino || before.size !== now.size || before.ctimeMs !== now.ctimeMs
  }
}

/** Returns a function that caches the result of `read` until the file changes. */
export function cacheUntilChanged<T>(path: string, read: () => T): () => T {
  let last: { stamp: FileStamp; value: T } | undefined
  return () => {
    if (!last?.stamp.isCurrent) last = { stamp: new FileStamp(path), value: read() }
    return last.value
  }
}

/** Reads a file of any size. Returns null if it is missing. */
export async function readFileIfPresent(path: string): Promise<Buffer | null> {
  if (!statOf(path)) return null
  try {
    const file = await open(encodePath(path))
    const { size } = fstatSync(file.fd)
    // `readFile` takes an event-loop turn for each chunk, but only it can read a pipe (size 0).
    const reading = size > 0 ? fileSource(file, path, size).read(0, size) : file.readFile()
    return await reading.finally(() => file.close())
  } catch (error) {
    if (isAbsent(error)) return null
    throw toGitError(error, 'IO_ERROR')
  }
}

/** Reads a hand-edited file, with any byte-order mark and line ending. Empty if it is missing. */
export async function readTextFile(path: string): Promise<string> {
  return decodeTextFile((await readFileIfPresent(path)) ?? Buffer.alloc(0))
}
