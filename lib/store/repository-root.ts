import { GitError } from '../errors.js'
import type { Command } from '../object/ref.js'
import type { Repository } from './repository.js'

/** The repositories under one place. Names are those that a front has let pass. */
export interface RepositoryRoot {
  /** Null if there is no such repository. */
  open(name: string): Promise<Repository | null>
  /** Makes an empty one. Fails with `EXISTS` if another request has just done so. */
  create(name: string): Promise<Repository>
}

/** A new repository must not be hidden, nor look like an option. */
export function isCreatableName(name: string): boolean {
  return name !== '' && !/(?:^|\/)[.-]/.test(name)
}

export function cannotCreate(name: string): GitError {
  return new GitError('REJECTED', `a repository cannot be created as '${name}'`)
}

/** A new repository cannot know its default branch until one is pushed. */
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
