import { existsSync, mkdirSync, readdirSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { GitError, systemCode, toGitError } from '../../errors.js'
import { removeIfEmpty } from '../../store/disk/file-writer.js'
import { PendingFile } from '../../store/pending-file.js'
import { keepTemporary, markTemporary, removeTemporary } from '../../store/temporary-files.js'

/** All that a new repository has at its top. */
const contents = ['HEAD', 'config', 'objects', 'refs', 'reftable', 'packed-refs', 'shallow', 'logs']

/** Stands in the folder until the clone is whole. Only a killed process leaves it there. */
const MARKER = 'clone.lock'

/** Takes an empty or missing folder for a clone. Unless it is kept, it goes back to how it was. */
export function createCloneDirectory(dir: string): { keep(): void; discard(): void } {
  const path = resolve(dir)
  let made: string | undefined
  let marker: PendingFile
  try {
    made = mkdirSync(path, { recursive: true })
    if (!made && readdirSync(path).length > 0) throw occupied(dir)
    marker = new PendingFile(join(path, MARKER))
  } catch (error) {
    if (made) removeEmptyFolders(path, made)
    throw systemCode(error) === 'EEXIST'
      ? occupied(dir)
      : toGitError(error, 'IO_ERROR', `cannot create '${dir}'`)
  }

  const ours = made ? [path] : contents.map((name) => join(path, name))
  ours.forEach(markTemporary)
  return {
    keep() {
      ours.splice(0).forEach(keepTemporary)
      marker.discard()
    },
    discard() {
      if (ours.length === 0) return
      ours.forEach(removeTemporary)
      marker.discard()
      if (made && made !== path) removeEmptyFolders(dirname(path), made)
    },
  }
}

function occupied(dir: string): GitError {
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

/** From `dir` up to `top`. Another clone may have moved into one that we made, so only empty ones go. */
function removeEmptyFolders(dir: string, top: string): void {
  while (removeIfEmpty(dir) && dir !== top) dir = dirname(dir)
}
