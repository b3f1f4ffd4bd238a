import { GitError } from '../../errors.js'
import type { Repository } from '../../store/repository.js'
import { checkArgument, checkOptions } from '../../util/check-options.js'
import { decodeText } from '../../util/text.js'
import type { ReadableOf } from '../../util/types.js'
import { type Commit, commitCodec } from '../formats/commit-and-tag.js'
import { takeHeader } from '../formats/headers.js'
import { type ContentOptions, contentStream } from '../reader.js'
import { resolveRevision } from '../resolve.js'
import { splitPath } from '../trees.js'
import { CommitLoader } from './commit-loader.js'
import { LogWalk } from './walk.js'

/** The depth of the first request for history, where `limit` does not tell how much is needed. */
const DEFAULT_DEPTH = 32

/** A commit in a log. */
export interface LogEntry extends Omit<Commit, 'headers' | 'raw'> {
  /** The commit's id. */
  hash: string
}

/** A revision, `'a..b'`, or lists of revisions. A side of `..` that is empty is HEAD. */
export type LogRange =
  | string
  | {
      /** The commits to list, with their ancestors. */
      include: Iterable<string>
      /** The commits to leave out, with their ancestors. */
      exclude?: Iterable<string>
    }

/** The options of {@link log}. */
export interface LogOptions extends ContentOptions {
  /** The most commits to list. */
  limit?: number
  /** Lists only commits that change this folder or file, as `git log -- path` does. */
  path?: string
  /** Follows only the first parent of each merge. */
  firstParent?: boolean
}

/**
 * Returns a stream of commits, newest first, in the order of `git rev-list`. It fails as
 * {@link resolve} does, and with `MISSING_OBJECT`.
 *
 * @example
 * for await (const { hash, message } of log(repo, 'v1.0..main', { path: 'lib', limit: 20 })) {
 *   console.log(hash, message.split('\n')[0])
 * }
 */
export function log(
  repo: Repository,
  range: LogRange,
  options: LogOptions = {},
): ReadableOf<LogEntry> {
  checkOptions(options, { firstParent: 'boolean' })
  const { limit = Infinity, firstParent = false } = options
  if (limit !== Infinity && !(Number.isInteger(limit) && limit >= 0)) {
    throw new GitError('INVALID_ARGUMENT', "'limit' must be a whole number, 0 or more")
  }
  const { include, exclude } = parseRange(range)
  const path = options.path === undefined ? undefined : splitPath(options.path)
  const isPlain = !path && exclude.length === 0
  const usefulLimit = limit === Infinity ? 0 : limit
  const depth = isPlain && usefulLimit ? limit : Math.max(usefulLimit, DEFAULT_DEPTH)

  return contentStream(repo, options, async function* (reader) {
    const ids: string[] = []
    for (const revision of [...exclude, ...include]) {
      ids.push(await resolveRevision(reader, revision, 'commit'))
    }
    if (limit === 0) return
    const loader = new CommitLoader(reader, { depth, path, firstParent })
    const tips = await loader.loadTips(ids)
    const included = tips.slice(exclude.length).filter((tip) => tip !== null)
    const excluded = tips.slice(0, exclude.length).filter((tip) => tip !== null)
    const walk = new LogWalk(loader, { path, firstParent }, reader.slicer)
    let count = 0
    for await (const node of walk.commits(included, excluded)) {
      const data = node.data ?? (await reader.read(node.id, 'commit'))
      // The node has no parents if the commit is at the shallow boundary.
      yield toLogEntry(node.id, data, node.parents.length === 0)
      if (++count === limit) return
    }
  })
}

function parseRange(range: LogRange): { include: string[]; exclude: string[] } {
  checkArgument('the range', range, ['string', 'object'])
  if (typeof range !== 'string') {
    const { include, exclude = [] } = range
    checkArgument("'include'", include, 'list')
    checkArgument("'exclude'", exclude, 'list')
    return { include: [...include], exclude: [...exclude] }
  }
  const sides = range.split('..')
  if (sides.length === 1) return { include: sides, exclude: [] }
  if (sides.length > 2 || range.includes('...')) {
    const forms = "a revision, 'a..b', or { include, exclude }"
    throw new GitError('INVALID_ARGUMENT', `cannot read the range '${range}'; give ${forms}`)
  }
  return { include: [sides[1] || 'HEAD'], exclude: [sides[0] || 'HEAD'] }
}

/** @internal As in git, a shallow commit is shown without parents. */
export function toLogEntry(hash: string, data: Buffer, isShallow: boolean): LogEntry {
  let commit = commitCodec.parse(decodeText(data))
  const encoding = takeHeader(commit.headers, 'encoding')
  if (encoding) commit = reencode(data, encoding) ?? commit
  const { tree, author, committer, message } = commit
  return { hash, tree, parents: isShallow ? [] : commit.parents, author, committer, message }
}

/** As `git log` does, reads a commit in the encoding that it names. Null if that fails. */
function reencode(data: Buffer, encoding: string): Commit | null {
  try {
    return commitCodec.parse(new TextDecoder(encoding, { fatal: true }).decode(data))
  } catch {
    return null
  }
}
