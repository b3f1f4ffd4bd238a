import { GitError } from '../../errors.js'
import { isRefName } from '../../object/ref.js'
import type { Config } from '../repository.js'

/** Returns the ref that a new repository's HEAD points to. */
export function initialHead(config: Config, initialBranch?: string): string {
  const branch = initialBranch ?? config.get('init.defaultBranch') ?? 'master'
  if (isRefName(`refs/heads/${branch}`)) return `refs/heads/${branch}`
  throw new GitError('INVALID_ARGUMENT', `'${branch}' cannot name a branch`)
}
