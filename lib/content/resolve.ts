// See gitrevisions(7), "SPECIFYING REVISIONS".
import { GitError } from '../errors.js'
import { INFINITE_DEPTH } from '../limits.js'
import { idLength, isId, isObjectType, type ObjectType } from '../object/id.js'
import { findRef, parseRevision, type Revision, type RevisionStep } from '../object/revision.js'
import type { Repository } from '../store/repository.js'
import { unlessAborted } from '../util/abort.js'
import { checkArgument } from '../util/check-options.js'
import { type ContentOptions, ContentReader } from './reader.js'
import { findEntries, splitPath } from './trees.js'

/** A short id, alone or at the end of what `git describe` prints. */
const SHORT_ID = /(?:^|.-g)([0-9a-f]{4,})$/i
const MAX_LISTED_CANDIDATES = 20

/**
 * Returns the id that a revision names, as `git rev-parse --verify` does. A revision is a ref, a
 * full id or a short one, then any of `~N`, `^N`, `^{type}` and `^{}`, then optionally `:path`.
 *
 * Throws `NOT_FOUND` if there is no such object, `AMBIGUOUS_ID` if a short id fits several, and
 * `INVALID_ARGUMENT` for any other syntax.
 *
 * @example
 * const id = await resolve(repo, 'main~2')
 * const tree = await resolve(repo, 'v1.0^{tree}')
 */
export async function resolve(
  repo: Repository,
  revision: string,
  options: ContentOptions = {},
): Promise<string> {
  const reader = new ContentReader(repo, options)
  const id = await unlessAborted(resolveRevision(reader, revision), reader.signal)
  if (isId(revision, reader.format)) await unlessAborted(reader.peel(id, 'tag'), reader.signal)
  return id
}

/** A full id is returned unchecked. `hint` chooses among the objects that a short id fits. */
export async function resolveRevision(
  reader: ContentReader,
  revision: string,
  hint?: ObjectType,
): Promise<string> {
  const { name, steps, path } = checkRevision(revision)
  const hintOfPath = path === undefined ? hint : 'tree'
  let id = await resolveName(reader, name, steps.length > 0 ? typeForStep(steps[0]) : hintOfPath)
  for (const step of steps) id &&= await takeStep(reader, id, step)
  if (id && path !== undefined) {
    const [entry] = await findEntries(reader, [await peelTo(reader, id, 'tree')], splitPath(path))
    id = entry?.hash
  }
  if (id) return id
  throw new GitError(
    'NOT_FOUND',
    `there is no revision '${revision}'; check its spelling, or fetch`,
  )
}

/** The id of the commit or the tree that a revision leads to. */
export async function resolveAs(
  reader: ContentReader,
  revision: string,
  type: 'commit' | 'tree',
): Promise<string> {
  return peelTo(reader, await resolveRevision(reader, revision, type), type)
}

export async function peelTo(
  reader: ContentReader,
  start: string,
  goal: ObjectType,
): Promise<string> {
  const { id, type } = await reader.peel(start, goal)
  if (type === goal) return id
  if (type === 'commit' && goal === 'tree') return (await reader.commit(id)).tree
  throw new GitError('NOT_FOUND', `${id} is a ${type}; give a revision that leads to a ${goal}`)
}

function checkRevision(revision: string): Revision {
  checkArgument('the revision', revision, 'string')
  const parsed = parseRevision(revision)
  if (parsed) return parsed
  throw new GitError(
    'INVALID_ARGUMENT',
    `cannot read the revision '${revision}'; give a ref or an id, then any of ~N, ^N, ^{type}, :path`,
  )
}

/** As in git, a full id outranks a ref of that name, and a ref outranks a short id. */
async function resolveName(
  reader: ContentReader,
  name: string,
  hint?: ObjectType,
): Promise<string | undefined> {
  if (isId(name, reader.format)) return name.toLowerCase()
  const ref = await findRef(reader.repo.refs, name, reader.signal)
  if (ref) return ref.hash
  const prefix = SHORT_ID.exec(name)?.[1]
  if (!prefix || prefix.length > idLength(reader.format) * 2) return undefined
  return resolveShortId(reader, prefix.toLowerCase(), prefix === name ? hint : 'commit')
}

async function resolveShortId(
  reader: ContentReader,
  prefix: string,
  hint?: ObjectType,
): Promise<string | undefined> {
  const { objects } = reader.repo
  const ids = (await objects.idsWithPrefix?.(prefix)) ?? []
  if (ids.length <= 1) return ids[0]
  const fitting: string[] = []
  for (const id of hint ? ids : []) {
    const { type } = await reader.peel(id)
    if (type === hint || type === 'commit') fitting.push(id)
  }
  if (fitting.length === 1) return fitting[0]
  const lines = [`the short id ${prefix} fits ${ids.length} objects; give more digits:`]
  for (const id of ids.sort().slice(0, MAX_LISTED_CANDIDATES)) {
    lines.push(`  ${id} ${(await objects.info(id))?.type ?? ''}`)
  }
  throw new GitError('AMBIGUOUS_ID', lines.join('\n'))
}

/** The type that a step needs, if git uses it to choose among the objects that a short id fits. */
function typeForStep(step: RevisionStep): ObjectType | undefined {
  const type = 'peelTo' in step ? step.peelTo : 'commit'
  return type === 'commit' || type === 'tree' ? type : undefined
}

async function takeStep(
  reader: ContentReader,
  id: string,
  step: RevisionStep,
): Promise<string | undefined> {
  if ('peelTo' in step) {
    const type = step.peelTo
    if (isObjectType(type)) return peelTo(reader, id, type)
    return (await reader.peel(id, type === 'object' ? 'tag' : undefined)).id
  }
  const { generations, parent } = step
  const depth = Math.min(generations + 1, INFINITE_DEPTH)
  await reader.prefetch({ kind: 'history', ids: [id], depth })
  let commit: string | undefined = await peelTo(reader, id, 'commit')
  for (let done = 0; done < generations && commit; done++) {
    commit = (await reader.commit(commit)).parents.at(parent)
  }
  return commit
}
