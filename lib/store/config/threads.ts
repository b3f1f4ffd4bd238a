import { GitError } from '../../errors.js'
import type { Config } from '../repository.js'

/** The option `threads` for a count of git's, where 0 decides by the cores and 1 starts no thread. */
export function workersFor(count: number): number | undefined {
  if (count === 0) return undefined
  return count === 1 ? 0 : count
}

/** The option `threads` that `pack.threads` stands for. */
export function threadsInConfig(config: Config): number | undefined {
  const count = config.getNumber('pack.threads') ?? 0
  if (count >= 0) return workersFor(count)
  throw new GitError('INVALID_CONFIG', `pack.threads must be 0 or more, not ${count}`)
}
