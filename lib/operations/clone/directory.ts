import { existsSync, mkdirSync, readdirSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { GitError, systemCode, toGitError } from '../../errors.js'
import { removeIfEmpty } from '../../store/disk/file-writer.js'
import { PendingFile } from '../../store/pending-file.js'
import { keepTemporary, markTemporary, removeTemporary } from '../../store/temporary-files.js'

/** Holds most refs of a clone that has very many, until they are stored. */
export const BULK_REFS_FILE = 'tmp_refs'

/** The top-level entries of a new repository. */
const repositoryEntries = [
  'HEAD',
  'config',
  'objects',
  'refs',
  'reftable',
  'packed-refs',
  'shallow',
  'logs',
  BULK_REFS_FILE,
]

/** Exists until the clone is complete. It is left behind only if the process is killed. */
const MARKER = 'clone.lock'

/**
 * Locks an empty or missing directory for a clone. `discard` restores its earlier state, unless
 * `keep` was called.
 */
export function createCloneDirectory(dir: string): { keep(): void; discard(): void } {
  const path = resolve(dir)
  let firstCreated: string | undefined
  let marker: PendingFile
  try {
    firstCreated = mkdirSync(path, { recursive: true })
    if (!firstCreated && readdirSync(path).length > 0) throw notEmptyError(dir)
    marker = new PendingFile(join(path, MARKER))
  } catch (error) {
    if (firstCreated) removeEmptyFolders(path, firstCreated)
    throw systemCode(error) === 'EEXIST'
      ? notEmptyError(dir)
      : toGitError(error, 'IO_ERROR', `cannot create '${dir}'`)
  }

  const temporary = firstCreated ? [path] : repositoryEntries.map((name) => join(path, name))
  temporary.forEach(markTemporary)
  return {
    keep() {
      temporary.splice(0).forEach(keepTemporary)
      marker.discard()
    },
    discard() {
      if (temporary.length === 0) return
      temporary.forEach(removeTemporary)
      marker.discard()
      if (firstCreated && firstCreated !== path) removeEmptyFolders(dirname(path), firstCreated)
    },
  }
}

function notEmptyError(dir: string): GitError {
  return existsSync(join(dir, MARKER))
    ? new GitError(
        'LOCKED',
        `'${dir}' holds an unfinished clone: another process is making it, or one crashed; if none is running, remove that folder`,
      )
    : new GitError(
        'EXISTS',
        `destination path '${dir}' already exists and is not an empty directory; choose another, or fetch into it`,
      )
}

/**
 * Removes `dir` and its parents up to `top`, while they are empty: another clone may be using one.
 */
function removeEmptyFolders(dir: string, top: string): void {
  while (removeIfEmpty(dir) && dir !== top) dir = dirname(dir)
}
