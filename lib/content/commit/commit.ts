import { isUint8Array } from 'node:util/types'
import { borrowedCopier } from '../../compact/copy-borrowed.js'
import { GitError, throwIfAborted } from '../../errors.js'
import { type Command, isRefName } from '../../object/ref.js'
import type { Quarantine, Repository, UpdateOptions } from '../../store/repository.js'
import { unlessAborted } from '../../util/abort.js'
import { attempt } from '../../util/callbacks.js'
import { checkArgument, checkOptions } from '../../util/check-options.js'
import { type Commit, formatCommit } from '../formats/commit-and-tag.js'
import { formatPerson, type Person } from '../formats/headers.js'
import { type ContentOptions, ContentReader } from '../reader.js'
import { resolveAs } from '../resolve.js'
import { type FileChange, holdStreams, parseFiles } from './files.js'
import { TreeWriter } from './write-trees.js'

/** A ref store reports a refusal only as text. These are the reasons that a race causes. */
const MOVED = /^(?:(?:is at \w+|does not exist) but expected \w+|already exists|stale info)$/
const LOCKED = /\.lock' exists|; try again$/
/** Each attempt waits for the lock, by default for a tenth of a second. */
const LOCK_ATTEMPTS = 20

/** A person whose `time` is by default now, and whose `timezone` is by default the local one. */
export type NewPerson = Pick<Person, 'name' | 'email'> & Partial<Person>

/** The options of {@link commit}. */
export interface CreateCommitOptions extends ContentOptions {
  /** The branch to move or create: a short name, a full name under `refs/`, or `HEAD`. */
  branch: string
  /** The message. A final newline is added if it has none. */
  message: string
  /** Who wrote the change. */
  author: NewPerson
  /** Who makes the commit. By default the author. */
  committer?: NewPerson
  /** The changes, by path from the root. Other files stay as they are. Streams are consumed. */
  files: Readonly<Record<string, FileChange>> | ReadonlyMap<string, FileChange>
  /**
   * The revision that the changes are based on. The branch must be at it, or else not exist. Null
   * makes a first commit. By default it is wherever the branch is now, or null for a new branch.
   * Give the id that you read from whenever the changes depend on what you read.
   */
  parent?: string | null
  /** Returns an armored, detached signature of `payload`, as `gpg -bsa` or `ssh-keygen -Y sign` does. */
  sign?: (payload: Buffer) => string | Uint8Array | Promise<string | Uint8Array>
}

/**
 * Makes a commit, moves a branch to it by compare-and-swap, and returns its id.
 *
 * Throws `BRANCH_MOVED` if another writer moved or created the branch first: read again, and retry.
 * Throws `INVALID_ARGUMENT` for what `git fsck` would refuse, or a path that would be both a file
 * and a folder; `CALLBACK_FAILED` if a stream or `sign` fails; `LOCKED` if the branch stays locked;
 * `REJECTED` if the update is refused for another reason; and as {@link resolve} does for `parent`.
 *
 * @example
 * const id = await commit(repo, {
 *   branch: 'main',
 *   message: 'Release 1.1',
 *   author: { name: 'Release bot', email: 'bot@example.com' },
 *   files: { VERSION: '1.1\n', 'old.txt': null, 'run.sh': { content: script, mode: '100755' } },
 * })
 */
export async function commit(repo: Repository, options: CreateCommitOptions): Promise<string> {
  checkArgument('the options', options, 'object')
  const files = listChanges(options.files)
  const destroyStreams = holdStreams(files)
  let opened: Quarantine | undefined
  try {
    checkOptions(options, { sign: 'function' })
    const reader = new ContentReader(repo, options)
    const name = fullBranchName(options.branch)
    const fields = describe(options)
    const edits = parseFiles(reader, files)
    const { from, parent } = await findParent(reader, name, options.parent)
    const base = parent ? await reader.commit(parent) : undefined

    // A quarantine of a quarantine would not see the objects of the first.
    if (!('commit' in repo)) opened = await repo.quarantine()
    const quarantine = opened ?? (repo as Quarantine)
    const tree = await new TreeWriter(reader, quarantine.objects).write(edits, base?.tree)
    const unsigned = { tree, parents: parent ? [parent] : [], ...fields, headers: [] }
    const data = await formatSigned(reader, unsigned, options.sign)
    const to = await quarantine.objects.write({ type: 'commit', data })
    const message = `commit${parent ? '' : ' (initial)'}: ${fields.message.split('\n', 1)[0]}`
    const reflog = { message, identity: fields.committer }
    await moveBranch(reader, quarantine, { name, from, to }, reflog)
    return to
  } finally {
    destroyStreams()
    await opened?.close()
  }
}

function listChanges(files: CreateCommitOptions['files']): [string, FileChange][] {
  if (Object.prototype.toString.call(files) === '[object Map]') {
    return [...(files as ReadonlyMap<string, FileChange>)]
  }
  checkArgument("'files'", files, 'object')
  return Object.entries(files as Record<string, FileChange>)
}

function fullBranchName(branch: string): string {
  checkArgument("'branch'", branch, 'string')
  const name = branch === 'HEAD' || branch.startsWith('refs/') ? branch : `refs/heads/${branch}`
  if (isRefName(name) && !branch.startsWith('-')) return name
  throw new GitError(
    'INVALID_ARGUMENT',
    `'${branch}' cannot name a branch; see git-check-ref-format(1)`,
  )
}

function describe(options: CreateCommitOptions): Pick<Commit, 'author' | 'committer' | 'message'> {
  const { author, committer = author, message } = options
  checkArgument("'message'", message, 'string')
  if (message.includes('\0')) throw new GitError('INVALID_ARGUMENT', 'a message cannot contain NUL')
  const now = Math.floor(Date.now() / 1000)
  return {
    author: completePerson('author', author, now),
    committer: completePerson('committer', committer, now),
    message: message === '' || message.endsWith('\n') ? message : `${message}\n`,
  }
}

function completePerson(role: string, given: NewPerson, now: number): Person {
  checkArgument(`'${role}'`, given, 'object')
  const { name, email, time = now, timezone = localTimezone(time) } = given
  const person = { name, email, time, timezone }
  // This refuses a bad identity before any file is stored.
  formatPerson(role, person)
  if (name.trim() !== '') return person
  throw new GitError('INVALID_ARGUMENT', `the ${role}'s name cannot be empty`)
}

function localTimezone(time: number): string {
  const minutesWest = new Date(time * 1000).getTimezoneOffset()
  const minutes = Math.abs(Math.round(minutesWest))
  const digits = String(Math.floor(minutes / 60) * 100 + (minutes % 60)).padStart(4, '0')
  return (minutesWest > 0 ? '-' : '+') + digits
}

/** `from` is the branch's id now, or null if the branch is new. */
async function findParent(
  reader: ContentReader,
  name: string,
  revision: string | null | undefined,
): Promise<{ from: string | null; parent: string | null }> {
  const from = (await reader.repo.refs.get(name, reader.signal))?.hash ?? null
  const base = revision === undefined ? from : revision
  const parent = base === null ? null : await resolveAs(reader, base, 'commit')
  if (from === null || from === parent) return { from, parent }
  if (revision !== undefined) throw branchMoved(name, parent)
  throw new GitError('INVALID_ARGUMENT', `${name} is an annotated tag; commit to a branch`)
}

/** See gitformat-signature(5), "Commit signatures". */
async function formatSigned(
  reader: ContentReader,
  unsigned: Commit,
  sign: CreateCommitOptions['sign'],
): Promise<Buffer> {
  const payload = formatCommit(unsigned)
  if (!sign) return payload
  const signing = attempt('sign', () => sign(payload))
  const result: unknown = await unlessAborted(signing, reader.signal)
  const signature = isUint8Array(result) ? Buffer.from(result).toString() : result
  if (typeof signature !== 'string' || signature.trim() === '' || /[\0\ufffd]/.test(signature)) {
    throw new GitError('CALLBACK_FAILED', 'sign must return an armored signature, which is text')
  }
  const header = reader.format === 'sha1' ? 'gpgsig' : 'gpgsig-sha256'
  const value = signature.replaceAll('\r\n', '\n').trimEnd()
  return formatCommit({ ...unsigned, headers: [[header, value]] })
}

async function moveBranch(
  reader: ContentReader,
  quarantine: Quarantine,
  command: Required<Command>,
  options: UpdateOptions,
): Promise<void> {
  const { name, from } = command
  const copyBorrowed = borrowedCopier(quarantine, [command], reader)
  for (let attempts = 1; ; attempts++) {
    throwIfAborted(reader.signal)
    const [{ ok, reason = '' }] = await quarantine.commit([command], { ...options, copyBorrowed })
    if (ok) return
    const current = (await reader.repo.refs.get(name))?.hash ?? null
    if (current !== from || MOVED.test(reason)) throw branchMoved(name, from)
    const isLocked = LOCKED.test(reason)
    if (isLocked && attempts < LOCK_ATTEMPTS) continue
    throw new GitError(isLocked ? 'LOCKED' : 'REJECTED', `cannot update ${name}: ${reason}`)
  }
}

function branchMoved(name: string, expected: string | null): GitError {
  const problem = expected ? `is not at ${expected}` : 'already exists'
  const advice = 'read it again, and base the commit on what it has now'
  return new GitError('BRANCH_MOVED', `${name} ${problem}; ${advice}`)
}
