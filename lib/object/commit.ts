import { GitError } from '../errors.js'
import { HeaderReader } from './header.js'
import type { ObjectFormat } from './id.js'

export interface CommitSummary {
  tree: string
  parents: string[]
  /** The committer's date in seconds since 1970, or 0 if it cannot be read. */
  time: number
}

/** Reads what a walk needs. Like git, it insists only on the tree and the parents. */
export function parseCommit(data: Buffer, format: ObjectFormat): CommitSummary {
  const header = new HeaderReader(data)
  const { tree, parents } = readTreeAndParents(header, format)
  const committer = header.take('author') === null ? null : header.take('committer')
  return { tree, parents, time: committer ? parseTime(committer) : 0 }
}

/** Reads no further than the parents. */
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

function parseTime(identity: string): number {
  const time = parseInt(identity.slice(identity.lastIndexOf('>') + 1), 10)
  return time > 0 ? Math.min(time, Number.MAX_SAFE_INTEGER) : 0
}
