import { GitError } from '../errors.js'
import { isId, type ObjectFormat } from '../object/id.js'
import type { CommitOptions } from './repository.js'

export type ShallowChange = Pick<CommitOptions, 'shallow' | 'unshallow'>

/** Returns whether the change is non-empty. Throws for an id that would corrupt the boundary. */
export function checkShallowChange(
  { shallow = [], unshallow = [] }: ShallowChange,
  format: ObjectFormat,
): boolean {
  const bad = shallow.find((id) => !isId(id, format))
  if (bad === undefined) return shallow.length + unshallow.length > 0
  throw new GitError('INVALID_ARGUMENT', `shallow '${bad}' is not a commit's full id`)
}

/** Returns the shallow commits after a change, sorted. */
export function applyShallowChange(
  before: Iterable<string>,
  { shallow = [], unshallow = [] }: ShallowChange,
): string[] {
  const ids = new Set([...before, ...shallow].map((id) => id.toLowerCase()))
  for (const id of unshallow) ids.delete(id.toLowerCase())
  return [...ids].sort()
}
