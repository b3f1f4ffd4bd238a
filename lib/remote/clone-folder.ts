import { mkdirSync, readdirSync, rmdirSync } from 'node:fs'
import { dirname, join, resolve } from 'node:path'
import { GitError, systemCode, toGitError } from '../errors.js'
import { keepTemporary, markTemporary, removeTemporary } from '../store/temporary.js'

/** All that a new repository has at its top. */
const contents = ['HEAD', 'config', 'objects', 'refs', 'reftable', 'packed-refs', 'shallow', 'logs']

/** Takes an empty or missing folder for a clone. Unless it is kept, it goes back to how it was. */
export function claimFolder(dir: string): { keep(): void; discard(): void } {
  const occupied = new GitError(
    'EXISTS',
    `destination path '${dir}' already exists and is not an empty directory`,
  )
  let made: string | undefined
  try {
    made = mkdirSync(resolve(dir), { recursive: true })
    if (!made && readdirSync(dir).length > 0) throw occupied
  } catch (error) {
    throw systemCode(error) === 'EEXIST'
      ? occupied
      : toGitError(error, 'IO_ERROR', `cannot create '${dir}'`)
  }

  const ours = made ? [resolve(dir)] : contents.map((name) => join(resolve(dir), name))
  ours.forEach(markTemporary)
  return {
    keep: () => ours.splice(0).forEach(keepTemporary),
    discard() {
      if (ours.length === 0) return
      ours.forEach(removeTemporary)
      if (made) removeEmptyParents(resolve(dir), made)
    },
  }
}

/** Another clone may have moved into a parent that we made, so only empty ones go. */
function removeEmptyParents(dir: string, top: string): void {
  try {
    for (let parent = dir; parent !== top;) rmdirSync((parent = dirname(parent)))
  } catch {
    // It is in use.
  }
}
