import { dirname, join, sep } from 'node:path'
import { GitError } from '../../errors.js'
import { commonDirOf } from '../config/load.js'
import { listFolder, realPath, statOf } from '../files.js'
import { cannotCreate, isCreatableName, type RepositoryRoot } from '../repository-root.js'
import { findGitDir, gitDirAt } from './find-git-dir.js'
import { type OpenOptions, openRepository } from './open.js'

/** The repositories in and under a folder. No name, symbolic link or `.git` file can escape it. */
export function folderRoot(dir: string, options: OpenOptions = {}): RepositoryRoot {
  if (!statOf(dir)?.isDirectory())
    throw new GitError(
      'NOT_FOUND',
      `'${dir}' is not a folder; name the one that holds the repositories`,
    )
  const root = realPath(dir)
  const isInside = (path: string): boolean => join(realPath(path), sep).startsWith(join(root, sep))

  return {
    async open(name) {
      const gitDir = findGitDir(join(root, name))
      const isUnderRoot = gitDir !== null && isInside(gitDir) && isInside(commonDirOf(gitDir))
      return isUnderRoot ? openRepository(gitDir, options) : null
    },

    async create(name) {
      const path = join(root, name)
      if (!isCreatableName(name) || isOccupied(path)) throw cannotCreate(name)
      // Inside another repository, the new files could be mistaken for that one's refs or hooks.
      for (let above = path; above !== root;) {
        if (statOf(above) && !isInside(above)) throw cannotCreate(name)
        above = dirname(above)
        if (gitDirAt(above) ?? statOf(above)?.isFile()) throw cannotCreate(name)
      }
      const { initRepository } = await import('./init.js')
      return initRepository(path, options)
    },
  }
}

/** Whether `path` holds something other than a repository, complete or being created. */
function isOccupied(path: string): boolean {
  const names = listFolder(path)
  if (names.includes('HEAD') || names.includes('HEAD.lock')) return false
  return names.length > 0 || statOf(path)?.isDirectory() === false
}
