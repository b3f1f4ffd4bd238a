import { GitError } from '../errors.js'
import type { Command } from '../object/ref.js'
import type { Repository } from './repository.js'

/** The repositories in one folder or bucket. The server validates each name before passing it. */
export interface RepositoryRoot {
  /** Returns null if there is no such repository. */
  open(name: string): Promise<Repository | null>
  /** Creates an empty repository. Throws `EXISTS` if another request created it first. */
  create(name: string): Promise<Repository>
}

/** A new repository must not be hidden, nor look like an option. */
export function isCreatableName(name: string): boolean {
  return name !== '' && !/(?:^|\/)[.-]/.test(name)
}

export function cannotCreate(name: string): GitError {
  return new GitError('REJECTED', `a repository cannot be created as '${name}'`)
}

/** If HEAD is unborn, points it at a branch that this push created, preferring `main`. */
export async function pointHeadAtPushedBranch({
  repo,
  commands,
}: {
  repo: Repository
  commands: readonly Command[]
}): Promise<void> {
  const created = commands.filter(({ name, from }) => !from && name.startsWith('refs/heads/'))
  const branch = created.find(({ name }) => name === 'refs/heads/main') ?? created.at(0)
  if (branch && !(await repo.refs.get('HEAD'))) await repo.refs.link('HEAD', branch.name)
}
