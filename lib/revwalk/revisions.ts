// Revisions and ranges. See gitrevisions(7), "SPECIFYING REVISIONS" and "SPECIFYING RANGES".
import { GitError } from '../errors.js'
import { isId } from '../object/id.js'
import type { Ref } from '../object/ref.js'
import { findRef, parseRevision } from '../object/revision.js'
import type { Repository } from '../store/repository.js'
import { type History, openHistory, type WalkOptions } from './history.js'

/** Resolves `A`, `^A`, `A..B`, and `--not`, which negates the revisions after it. */
export async function resolveRevisions(
  repo: Repository,
  args: Iterable<string>,
  options: WalkOptions = {},
): Promise<{ want: string[]; have: string[] }> {
  const history = await openHistory(repo, options)
  const sides = { want: [] as string[], have: [] as string[] }
  let [positive, negative] = [sides.want, sides.have]
  for (const arg of args) {
    const range = arg.split('..')
    if (arg === '--not') [positive, negative] = [negative, positive]
    else if (arg.startsWith('^')) negative.push(await resolve(history, arg.slice(1)))
    else if (range.length !== 2) positive.push(await resolve(history, arg))
    else {
      negative.push(await resolve(history, range[0] || 'HEAD'))
      positive.push(await resolve(history, range[1] || 'HEAD'))
    }
  }
  return sides
}

async function resolve(history: History, revision: string): Promise<string> {
  const id = await findRevision(history, revision)
  if (id !== null) return id
  throw new GitError(
    'NOT_FOUND',
    `bad revision '${revision}'; give a ref or a full id, with any ~N or ^N after it`,
  )
}

/** Restricts the refs and ids from which a revision may start. */
export interface RevisionScope {
  refs: { get(name: string): Promise<Ref | null> }
  allowsId(id: string): Promise<boolean>
}

/**
 * The id for a ref or a full id, with any `~N` or `^N` after it. Null if there is none. A server
 * calls this with a client's text. So unlike content/resolve.ts it never fetches, and looks up no
 * short id, which could reveal a hidden object.
 */
export async function findRevision(
  history: History,
  revision: string,
  scope?: RevisionScope,
): Promise<string | null> {
  const parsed = parseRevision(revision)
  if (!parsed || parsed.path !== undefined) return null
  let id = await findName(history, parsed.name, scope)
  for (const step of parsed.steps) {
    if (id === null || 'peelTo' in step) return null
    const { generations, parent } = step
    let commit = await history.find(id)
    for (let done = 0; done < generations && commit; done++) {
      commit = (await history.mustLoad(commit)).parents.at(parent) ?? null
    }
    id = commit && history.objects.id(commit.object)
  }
  return id
}

async function findName(
  { objects }: History,
  name: string,
  scope?: RevisionScope,
): Promise<string | null> {
  let id = isId(name, objects.format) ? name.toLowerCase() : undefined
  if (id !== undefined && scope && !(await scope.allowsId(id))) return null
  id ??= (await findRef((scope ?? objects.repo).refs, name))?.hash
  return id !== undefined && (await objects.has(objects.numberOf(id))) ? id : null
}
