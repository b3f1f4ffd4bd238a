import { GitError } from '../errors.js'

export function corruptPack(problem: string): GitError {
  return new GitError('CORRUPT_PACK', `the pack is corrupt: ${problem}`)
}

export const DELTA_CYCLE = 'deltas form a cycle: a chain too long for any limits.deltaDepth'

export function truncatedPack(): GitError {
  return new GitError('CORRUPT_PACK', 'the pack is cut short; transfer or copy it again')
}
