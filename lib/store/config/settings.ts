// Settings that are read in several places. See git-config(1), "Variables".
import { GitError } from '../../errors.js'
import { isRefName } from '../../object/ref.js'
import type { Config } from '../repository.js'

/** Returns the ref that a new repository's HEAD points to. */
export function initialHead(config: Config, initialBranch?: string): string {
  const branch = initialBranch ?? config.get('init.defaultBranch') ?? 'master'
  if (isRefName(`refs/heads/${branch}`)) return `refs/heads/${branch}`
  throw new GitError('INVALID_ARGUMENT', `'${branch}' cannot name a branch`)
}

/** Converts git's thread count to the `threads` option: 0 is automatic, and 1 starts no worker. */
export function workersFor(count: number): number | undefined {
  if (count === 0) return undefined
  return count === 1 ? 0 : count
}

/** Returns the `threads` option that corresponds to `pack.threads`. */
export function threadsInConfig(config: Config): number | undefined {
  const count = config.getNumber('pack.threads') ?? 0
  if (count >= 0) return workersFor(count)
  throw new GitError('INVALID_CONFIG', `pack.threads must be 0 or more, not ${count}`)
}
