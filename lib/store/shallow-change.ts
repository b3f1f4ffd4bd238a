import { GitError } from '../errors.js'
import { isId, type ObjectFormat } from '../object/id.js'
import type { CommitOptions } from './repository.js'

export type BoundaryMove = Pick<CommitOptions, 'shallow' | 'unshallow'>

/** Whether there is anything to move. Throws for what would make the stored boundary unreadable. */
export function checkMove(
  { shallow = [], unshallow = [] }: BoundaryMove,
  format: ObjectFormat,
): boolean {
  const bad = shallow.find((id) => !isId(id, format))
  if (bad === undefined) return shallow.length + unshallow.length > 0
  throw new GitError('INVALID_ARGUMENT', `shallow '${bad}' is not a commit's full id`)
}

/** The shallow commits after a move, in order. */
export function boundaryAfter(
  before: Iterable<string>,
  { shallow = [], unshallow = [] }: BoundaryMove,
): string[] {
  const ids = new Set([...before, ...shallow].map((id) => id.toLowerCase()))
  for (const id of unshallow) ids.delete(id.toLowerCase())
  return [...ids].sort()
}
