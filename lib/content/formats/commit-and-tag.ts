// Whole commits and tags. lib/object has faster parsers, for the few fields that a walk needs.
import { GitError, type GitErrorCode } from '../../errors.js'
import { isId, isObjectType, type ObjectType } from '../../object/id.js'
import { checkArgument } from '../../util/check-options.js'
import {
  formatExactly,
  formatPerson,
  type HeadersAndMessage,
  joinHeaders,
  parseExactly,
  parsePerson,
  type Person,
  splitHeaders,
  takeHeader,
} from './headers.js'

/** A commit object. */
export interface Commit extends HeadersAndMessage {
  /** The id of its tree. */
  tree: string
  /** The ids of its parents, in order. */
  parents: string[]
  /** Who wrote the change, and when. */
  author: Person
  /** Who made the commit, and when. */
  committer: Person
}

/** An annotated tag. Its signature, if it has one, is the end of its message. */
export interface Tag extends HeadersAndMessage {
  /** The id of what is tagged. */
  object: string
  /** The type of what is tagged. */
  type: ObjectType
  /** The tag's name, without `refs/tags/`. */
  name: string
  /** Who made the tag, and when. Some early tags have none. */
  tagger: Person | null
}

/** A commit or a tag to format, whose extra `headers` may be left out. */
type WithOptionalHeaders<T extends HeadersAndMessage> = Omit<T, 'headers'> &
  Partial<Pick<T, 'headers'>>

export const commitCodec = {
  parse(text: string): Commit {
    const { headers, message } = splitHeaders(text)
    const tree = checkId('INVALID_OBJECT', "a commit's tree", takeHeader(headers, 'tree'))
    const end = headers.findIndex(([name]) => name !== 'parent')
    const parents = headers
      .splice(0, end < 0 ? headers.length : end)
      .map(([, id]) => checkId('INVALID_OBJECT', "a commit's parent", id))
    const author = parsePerson(takeHeader(headers, 'author'))
    const committer = parsePerson(takeHeader(headers, 'committer'))
    return { tree, parents, author, committer, headers, message }
  },

  format(commit: WithOptionalHeaders<Commit>): string {
    checkArgument("a commit's parents", commit.parents, 'list')
    const link = (name: string, id: string): [string, string] => [
      name,
      checkId('INVALID_ARGUMENT', `a commit's ${name}`, id),
    ]
    return joinHeaders(
      [
        link('tree', commit.tree),
        ...commit.parents.map((id) => link('parent', id)),
        ['author', formatPerson('author', commit.author)],
        ['committer', formatPerson('committer', commit.committer)],
        ...(commit.headers ?? []),
      ],
      commit.message,
    )
  },
}

const tagCodec = {
  parse(text: string): Tag {
    const { headers, message } = splitHeaders(text)
    const object = checkId('INVALID_OBJECT', "a tag's object", takeHeader(headers, 'object'))
    const [type, name, tagger] = ['type', 'tag', 'tagger'].map((key) => takeHeader(headers, key))
    if (!isObjectType(type) || name === undefined) {
      throw new GitError('INVALID_OBJECT', 'a tag has no valid type, or no name')
    }
    const person = tagger === undefined ? null : parsePerson(tagger)
    return { object, type, name, tagger: person, headers, message }
  },

  format({ object, type, name, tagger, headers = [], message }: WithOptionalHeaders<Tag>): string {
    if (!isObjectType(type) || typeof name !== 'string' || /[\n\0]/.test(name)) {
      throw new GitError('INVALID_ARGUMENT', "a tag needs an object's type, and a name of one line")
    }
    const start: [string, string][] = [
      ['object', checkId('INVALID_ARGUMENT', "a tag's object", object)],
      ['type', type],
      ['tag', name],
    ]
    if (tagger) start.push(['tagger', formatPerson('tagger', tagger)])
    return joinHeaders([...start, ...headers], message)
  },
}

function checkId(code: GitErrorCode, what: string, id: unknown): string {
  if (typeof id === 'string' && isId(id)) return id.toLowerCase()
  throw new GitError(code, `${what} must be a full id`)
}

/**
 * Returns the fields of a commit object, of either object format. Throws `INVALID_OBJECT` if its
 * tree or a parent is malformed; like git, it tolerates the rest.
 *
 * @example
 * const { data } = await repo.objects.read(await resolve(repo, 'main'))
 * console.log(parseCommit(data).author.name)
 */
export function parseCommit(data: Uint8Array): Commit {
  return parseExactly<Commit>(commitCodec, data)
}

/**
 * Returns the bytes of a commit object: for what {@link parseCommit} returned, the same bytes.
 * Throws `INVALID_ARGUMENT` for a malformed id, person or header.
 *
 * @example
 * const data = formatCommit({ tree, parents: [ours, theirs], author, committer, message: 'Merge\n' })
 * const id = await repo.objects.write({ type: 'commit', data })
 */
export function formatCommit(commit: WithOptionalHeaders<Commit>): Buffer {
  return formatExactly(commitCodec, commit)
}

/**
 * Returns the fields of an annotated tag. Throws `INVALID_OBJECT` if it lacks its object, its type
 * or its name.
 *
 * @example
 * const { data } = await repo.objects.read(await resolve(repo, 'v1.0'))
 * console.log(parseTag(data).message)
 */
export function parseTag(data: Uint8Array): Tag {
  return parseExactly<Tag>(tagCodec, data)
}

/**
 * Returns the bytes of an annotated tag: for what {@link parseTag} returned, the same bytes.
 * Throws `INVALID_ARGUMENT` for a malformed id, name, person or header.
 *
 * @example
 * const data = formatTag({ object: id, type: 'commit', name: 'v1.0', tagger, message: 'One\n' })
 * const to = await repo.objects.write({ type: 'tag', data })
 * await repo.refs.update([{ name: 'refs/tags/v1.0', from: null, to }])
 */
export function formatTag(tag: WithOptionalHeaders<Tag>): Buffer {
  return formatExactly(tagCodec, tag)
}
