import { dirname, join, sep } from 'node:path'
import { GitError } from '../../errors.js'
import { commonDirOf } from '../../store/config/load.js'
import { findGitDir, gitDirAt } from '../../store/disk/locate.js'
import { type OpenOptions, openRepository } from '../../store/disk/open.js'
import { listFolder, realPath, statOf } from '../../store/files.js'
import type { Repository } from '../../store/repository.js'
import type { Push } from '../receive/options.js'

/** The repositories under one place. Names are those that a front has let pass. */
export interface Root {
  /** Null if there is no such repository. */
  open(name: string): Promise<Repository | null>
  /** Makes an empty one. Fails with `EXISTS` if another request has just done so. */
  create(name: string): Promise<Repository>
}

/** The repositories in and under a folder. No name, link or `.git` file leads out of it. */
export function folderRoot(dir: string, options: OpenOptions = {}): Root {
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
      const isOurs = gitDir !== null && isInside(gitDir) && isInside(commonDirOf(gitDir))
      return isOurs ? openRepository(gitDir, options) : null
    },

    async create(name) {
      const path = join(root, name)
      const refusal = new GitError('REJECTED', `a repository cannot be created as '${name}'`)
      if (name === '' || /(?:^|\/)[.-]/.test(name) || isOccupied(path)) throw refusal
      // Inside another repository, its files could pass for that one's refs or hooks.
      for (let above = path; above !== root;) {
        if (statOf(above) && !isInside(above)) throw refusal
        above = dirname(above)
        if (gitDirAt(above) ?? statOf(above)?.isFile()) throw refusal
      }
      const { initRepository } = await import('../../store/disk/init.js')
      return initRepository(path, options)
    },
  }
}

/** A new repository cannot know its default branch until one is pushed. */
export async function adoptBranch({ repo, commands }: Push): Promise<void> {
  const created = commands.filter(({ name, from }) => !from && name.startsWith('refs/heads/'))
  const branch = created.find(({ name }) => name === 'refs/heads/main') ?? created.at(0)
  if (branch && !(await repo.refs.get('HEAD'))) await repo.refs.link('HEAD', branch.name)
}

/** Whether something other than a repository, finished or not, is there. */
function isOccupied(path: string): boolean {
  const names = listFolder(path)
  if (names.includes('HEAD') || names.includes('HEAD.lock')) return false
  return names.length > 0 || statOf(path)?.isDirectory() === false
}
