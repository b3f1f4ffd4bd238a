import { closeSync, fstatSync, fsync, openSync, renameSync, writeFile } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { GitError, systemCode, toGitError } from '../errors.js'
import { encodePath, encodeText } from '../util/text.js'
import { withIoError } from './files.js'
import { isTemporary, keepTemporary, markTemporary, removeTemporary } from './temporary-files.js'

const LOCK_WAIT_MS = 1000
/** A lock that this process holds cannot be stale, so the wait for it is longer. */
const OWN_LOCK_WAIT_MS = 30_000

const append = promisify(writeFile)
const sync = promisify(fsync)

/** The errors of file systems that cannot sync a folder: CIFS, some FUSE and VM shares. */
const FOLDER_SYNC_UNSUPPORTED = /^(EINVAL|ENOTSUP|EOPNOTSUPP|ENOSYS|EBADF|EISDIR|EPERM|EACCES)$/

async function syncIfPossible(descriptor: number): Promise<void> {
  try {
    await sync(descriptor)
  } catch (error) {
    const code = systemCode(error) ?? ''
    // Node's permission model has no flag that allows a sync.
    if (code === 'ERR_ACCESS_DENIED') return
    if (!FOLDER_SYNC_UNSUPPORTED.test(code) || !fstatSync(descriptor).isDirectory()) throw error
  }
}

export type FileContent = string | Iterable<Buffer> | AsyncIterable<Buffer>

/** A new file that is either written, synced and renamed to its final name, or removed. */
export class PendingFile {
  #isPending = true

  /** Throws Node's own error if `path` exists or cannot be made. */
  constructor(readonly path: string) {
    // No descriptor is kept, since a transaction may hold more locks than a process may have files.
    closeSync(openSync(encodePath(path), 'wx'))
    markTemporary(path)
  }

  async write(content: FileContent): Promise<void> {
    let descriptor: number | undefined
    try {
      descriptor = openSync(encodePath(this.path), 'r+')
      for await (const chunk of typeof content === 'string' ? [encodeText(content)] : content) {
        await append(descriptor, chunk)
      }
      await syncIfPossible(descriptor)
    } catch (error) {
      throw toGitError(error, 'IO_ERROR', `cannot write '${this.path}'`)
    } finally {
      if (descriptor !== undefined) closeSync(descriptor)
    }
  }

  /** Renames the file to `target`. A lock's default target is the file that it locks. */
  commit(target = this.path.replace(/\.lock$/, '')): void {
    try {
      renameSync(encodePath(this.path), encodePath(target))
    } catch (error) {
      throw toGitError(error, 'IO_ERROR')
    }
    this.#isPending = false
    keepTemporary(this.path)
  }

  /** Removes the file. Does nothing after `commit`, so it is safe in a `finally`. */
  discard(): void {
    if (this.#isPending) removeTemporary(this.path)
    this.#isPending = false
  }
}

interface LockOptions {
  /** Milliseconds to wait for the lock: by default 1000, and for ever if negative. */
  timeout?: number
  /** Set if the holder may be waiting for a lock of ours, so that a longer wait would not help. */
  mayDeadlock?: boolean
  create?: (path: string) => PendingFile
}

/** Takes git's lock on a file by creating `<target>.lock`. Throws `LOCKED` on timeout. */
export async function lockFile(target: string, options: LockOptions = {}): Promise<PendingFile> {
  const { timeout = LOCK_WAIT_MS, mayDeadlock = false } = options
  const create = options.create ?? ((path: string) => new PendingFile(path))
  const path = `${target}.lock`
  const started = performance.now()
  let deadline = started + (timeout < 0 ? Infinity : timeout)
  for (let pause = 1; ; pause = Math.min(pause * 2, 32)) {
    try {
      return create(path)
    } catch (error) {
      if (systemCode(error) !== 'EEXIST') throw toGitError(error, 'IO_ERROR')
    }
    const now = performance.now()
    if (isTemporary(path) && !mayDeadlock && now < started + OWN_LOCK_WAIT_MS) {
      deadline = Math.max(deadline, now + timeout)
    } else if (now >= deadline) {
      throw new GitError(
        'LOCKED',
        `'${path}' exists: another git process is writing, or one crashed; if none is running, remove that file`,
      )
    }
    await sleep(pause * (0.5 + Math.random()))
  }
}

/** Writes a file under git's lock, so that a failure leaves it as it was. */
export async function replaceFile(target: string, content: FileContent): Promise<void> {
  const lock = await lockFile(target, { timeout: 0 })
  try {
    await lock.write(content)
    lock.commit()
  } finally {
    lock.discard()
  }
}

/** Makes a file's content, or the names in a folder, survive a power cut, where the system can. */
export async function syncPath(path: string): Promise<void> {
  let descriptor: number
  try {
    descriptor = openSync(encodePath(path), process.platform === 'win32' ? 'r+' : 'r')
  } catch (error) {
    // Windows cannot open a folder, and git may have pruned one that it emptied.
    if (process.platform === 'win32' || systemCode(error) === 'ENOENT') return
    throw toGitError(error, 'IO_ERROR')
  }
  await withIoError(syncIfPossible(descriptor)).finally(() => closeSync(descriptor))
}
