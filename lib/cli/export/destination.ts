// The folder that `export` fills. It starts empty, and every entry is created exclusively, so no
// path can lead through a link or replace an earlier entry, however the file system folds names.
// The calls are synchronous, so that none is still running when a signal ends the process.
import { closeSync, lstatSync, mkdirSync, openSync, readdirSync } from 'node:fs'
import { symlinkSync, writeFileSync } from 'node:fs'
import { dirname, resolve, sep } from 'node:path'
import { GitError, systemCode, toGitError } from '../../errors.js'
import { removeIfEmpty } from '../../store/disk/file-writer.js'
import { ifPresent } from '../../store/files.js'
import { keepTemporary, markTemporary, removeTemporary } from '../../store/temporary-files.js'
import { encodePath } from '../../util/text.js'

/** Each method takes a path of checked names, whose folders were made with `addFolder`. */
export class Destination {
  readonly #root: string
  /** The root and its parents that did not exist, innermost first. */
  readonly #createdFolders: string[] = []
  readonly #topEntries: string[] = []

  /** Creates the folder if it is missing. Throws `EXISTS` if it is anything but an empty folder. */
  constructor(dir: string) {
    if (dir === '') throw new GitError('INVALID_ARGUMENT', "give a folder's name, or '.'")
    this.#root = resolve(dir)
    process.on('exit', this.discard)
    try {
      for (let path = this.#root; !ifPresent(path, lstatSync); path = dirname(path)) {
        if (path === dirname(path)) break
        this.#createdFolders.push(path)
      }
      mkdirSync(this.#root, { recursive: true })
      if (readdirSync(this.#root).length > 0) throw notEmptyError(dir)
    } catch (error) {
      this.discard()
      if (systemCode(error) === 'EEXIST') throw notEmptyError(dir)
      throw toGitError(error, 'IO_ERROR', `cannot create '${dir}'`)
    }
  }

  addFolder(path: string): void {
    this.#create(path, (name) => mkdirSync(name))
  }

  addLink(path: string, target: Buffer): void {
    this.#create(path, (name) => symlinkSync(target, name))
  }

  async addFile(
    path: string,
    isExecutable: boolean,
    content: Buffer | AsyncIterable<Buffer>,
  ): Promise<void> {
    const descriptor = this.#create(path, (name) =>
      openSync(name, 'wx', isExecutable ? 0o777 : 0o666),
    )
    try {
      if (Buffer.isBuffer(content)) writeFileSync(descriptor, content)
      else for await (const chunk of content) writeFileSync(descriptor, chunk)
    } catch (error) {
      throw toGitError(error, 'IO_ERROR', `cannot write '${path}'`)
    } finally {
      closeSync(descriptor)
    }
  }

  keep(): void {
    this.#topEntries.splice(0).forEach(keepTemporary)
    this.#createdFolders.length = 0
  }

  /** Removes all that was created, unless `keep` was called. It also runs when the process exits. */
  readonly discard = (): void => {
    process.off('exit', this.discard)
    this.#topEntries.splice(0).forEach(removeTemporary)
    this.#createdFolders.splice(0).forEach(removeIfEmpty)
  }

  #create<T>(path: string, create: (name: string | Buffer) => T): T {
    const fullPath = this.#root + sep + path
    try {
      const result = create(encodePath(fullPath))
      if (!path.includes('/')) {
        this.#topEntries.push(fullPath)
        markTemporary(fullPath)
      }
      return result
    } catch (error) {
      throw creationError(path, error)
    }
  }
}

function creationError(path: string, cause: unknown): GitError {
  const advice = "leave it out with --path, or use 'archive'"
  if (systemCode(cause) === 'EEXIST') {
    const problem = 'has the same name as another entry, on this file system'
    return new GitError('EXISTS', `'${path}' ${problem}; ${advice}`, { cause })
  }
  if (systemCode(cause) === 'ENAMETOOLONG') {
    const shown = path.length > 200 ? `${path.slice(0, 200)}...` : path
    return new GitError('IO_ERROR', `'${shown}' is too long for this file system; ${advice}`, {
      cause,
    })
  }
  return toGitError(cause, 'IO_ERROR', `cannot create '${path}'`)
}

function notEmptyError(dir: string): GitError {
  return new GitError('EXISTS', `'${dir}' exists and is not an empty folder; choose another`)
}
