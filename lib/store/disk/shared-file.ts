import { type FileHandle, open } from 'node:fs/promises'
import { GitError, toGitError } from '../../errors.js'
import { type ByteSource, FILE_BLOCK_SIZE, fileSource } from '../../pack/read/byte-source.js'
import { ignore } from '../../util/callbacks.js'
import { encodePath } from '../../util/text.js'
import { isAbsent } from '../files.js'

/**
 * An immutable file that is open only while it is acquired. Its cached blocks are kept after that.
 */
export class SharedFile implements ByteSource {
  readonly blockSize = FILE_BLOCK_SIZE
  readonly readAhead = 0
  #refCount = 0
  #handle: Promise<FileHandle> | undefined

  constructor(
    readonly name: string,
    readonly size: number,
  ) {}

  /** Returns false if the file is gone. Otherwise the caller must call `release`. */
  async acquire(): Promise<boolean> {
    this.#refCount++
    try {
      this.#handle ??= open(encodePath(this.name))
      await this.#handle
      return true
    } catch (error) {
      await this.release()
      if (isAbsent(error)) return false
      throw toGitError(error, 'IO_ERROR')
    }
  }

  async release(): Promise<void> {
    if (--this.#refCount > 0) return
    const opening = this.#handle
    this.#handle = undefined
    await opening?.then((handle) => handle.close()).catch(ignore)
  }

  async read(offset: number, length: number): Promise<Buffer> {
    if (!this.#handle) throw new GitError('ABORTED', `'${this.name}' was closed while in use`)
    return fileSource(await this.#handle, this.name, this.size).read(offset, length)
  }
}
