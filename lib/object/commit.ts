// Commit objects. See gitdatamodel(7), "OBJECTS".
import { GitError } from '../errors.js'
import { HeaderReader } from './header.js'
import type { ObjectFormat } from './id.js'

/** The fields of a commit that a history walk needs. */
export interface CommitSummary {
  tree: string
  parents: string[]
  /** The committer's date in seconds since 1970, or 0 if it cannot be read. */
  time: number
}

/** Throws `INVALID_OBJECT` if the tree or a parent is malformed. Like git, it accepts the rest. */
export function parseCommitSummary(data: Buffer, format: ObjectFormat): CommitSummary {
  const header = new HeaderReader(data)
  const { tree, parents } = readTreeAndParents(header, format)
  const committer = header.take('author') === null ? null : header.take('committer')
  return { tree, parents, time: committer ? parseTime(committer) : 0 }
}

/** Reads the tree and parent lines, and leaves `header` at the line after them. */
export function readTreeAndParents(
  header: HeaderReader,
  format: ObjectFormat,
): Omit<CommitSummary, 'time'> {
  const tree = header.takeId('tree ', format)
  if (!tree) throw new GitError('INVALID_OBJECT', 'a commit does not start with the id of its tree')
  const parents: string[] = []
  while (header.startsWith('parent ')) {
    const parent = header.takeId('parent ', format)
    if (!parent) throw new GitError('INVALID_OBJECT', 'a commit has a malformed parent line')
    parents.push(parent)
  }
  return { tree, parents }
}

/** The seconds in `Name <email> seconds +zone`, or 0. */
function parseTime(identity: string): number {
  const time = parseInt(identity.slice(identity.lastIndexOf('>') + 1), 10)
  return time > 0 ? Math.min(time, Number.MAX_SAFE_INTEGER) : 0
}
