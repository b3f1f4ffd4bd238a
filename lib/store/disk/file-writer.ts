import { randomBytes } from 'node:crypto'
import { chmodSync, mkdirSync, rmdirSync, statSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { GitError, systemCode, toGitError } from '../../errors.js'
import { encodePath } from '../../util/text.js'
import { ifPresent } from '../files.js'
import { type FileContent, lockFile, PendingFile } from '../pending-file.js'
import type { Config } from '../repository.js'

export const READ_ONLY = 0o444

export const randomSuffix = (): string => randomBytes(6).toString('hex')

/** Creates a repository's files and folders, with the modes that `core.sharedRepository` sets. */
export class FileWriter {
  readonly #sharing: { bits: number; isExact: boolean } | undefined

  /** `root` is never created, so that a late write cannot recreate a deleted folder. */
  constructor(
    config: Config,
    private readonly root?: string,
  ) {
    const value = config.get('core.sharedRepository')
    if (value === undefined || value === 'umask') return
    if (/^(?:all|world|everybody|0*2)$/.test(value)) this.#sharing = { bits: 0o664, isExact: false }
    else if (/^0?[67][0-7]{2}$/.test(value)) {
      this.#sharing = { bits: parseInt(value, 8) & 0o666, isExact: true }
    } else if (/^0[0-5][0-7]{2}$/.test(value) && Number(value) > 1) {
      throw new GitError(
        'INVALID_CONFIG',
        'core.sharedRepository must let the owner read and write',
      )
    } else if (value === 'group' || config.getBoolean('core.sharedRepository')) {
      this.#sharing = { bits: 0o660, isExact: false }
    }
  }

  applySharedMode(path: string): void {
    if (!this.#sharing) return
    const { bits, isExact } = this.#sharing
    ifPresent(path, (name) => {
      const stats = statSync(name)
      let granted = stats.mode & 0o200 ? bits : bits & ~0o222
      if (stats.isDirectory()) granted |= ((granted & 0o444) >> 2) | (granted & 0o060 ? 0o2000 : 0)
      const mode = (stats.mode & (isExact ? 0o7000 : 0o7777)) | granted
      if (mode !== (stats.mode & 0o7777)) chmodSync(name, mode)
    })
  }

  /** Makes a folder and its parents, unless they exist. */
  makeFolder(path: string): void {
    try {
      this.withParentFolder(path, () => mkdirSync(encodePath(path)))
      this.applySharedMode(path)
    } catch (error) {
      if (systemCode(error) !== 'EEXIST') throw toGitError(error, 'IO_ERROR')
    }
  }

  /**
   * Runs `make`, which creates `path`, creating the parent if needed. Retries, as git prunes empty
   * folders.
   */
  withParentFolder<T>(path: string, make: () => T): T {
    for (let attempt = 1; ; attempt++) {
      try {
        return make()
      } catch (error) {
        if (systemCode(error) !== 'ENOENT' || attempt === 4 || dirname(path) === this.root)
          throw error
        this.makeFolder(dirname(path))
      }
    }
  }

  lock(target: string, timeout?: number, mayDeadlock = false): Promise<PendingFile> {
    return lockFile(target, { timeout, mayDeadlock, create: (path) => this.#create(path) })
  }

  /** Takes a lock without waiting. Returns null if it is held. */
  tryLock(target: string): PendingFile | null {
    try {
      return this.#create(`${target}.lock`)
    } catch (error) {
      if (systemCode(error) === 'EEXIST') return null
      throw toGitError(error, 'IO_ERROR')
    }
  }

  /** Writes and syncs a temporary file, then clears the permission bits that are not in `mask`. */
  async writeTemporary(path: string, content: FileContent, mask?: number): Promise<PendingFile> {
    let file
    try {
      file = this.#create(path)
      await file.write(content)
      if (mask) chmodSync(encodePath(path), statSync(encodePath(path)).mode & mask)
      return file
    } catch (error) {
      file?.discard()
      throw toGitError(error, 'IO_ERROR')
    }
  }

  /** Writes a file atomically, through a temporary one whose name starts with `prefix`. */
  async write(path: string, content: FileContent, prefix: string, mask?: number): Promise<void> {
    const file = await this.writeTemporary(
      join(dirname(path), prefix + randomSuffix()),
      content,
      mask,
    )
    try {
      file.commit(path)
    } finally {
      file.discard()
    }
  }

  #create(path: string): PendingFile {
    const file = this.withParentFolder(path, () => new PendingFile(path))
    try {
      this.applySharedMode(path)
    } catch (error) {
      file.discard()
      throw error
    }
    return file
  }
}

/** Removes a folder if it is empty. Returns whether it was removed. */
export function removeIfEmpty(path: string): boolean {
  try {
    rmdirSync(encodePath(path))
    return true
  } catch {
    return false
  }
}
