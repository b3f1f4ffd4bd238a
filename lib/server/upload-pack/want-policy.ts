// Checks a fetch's wants, ref names and filter. Hidden and missing objects get the same error.
import { GitError } from '../../errors.js'
import type { IdTable } from '../../object/id-table.js'
import { expandName, type Ref } from '../../object/ref.js'
import { parseFilter } from '../../revwalk/filter.js'
import { findUnreachable } from '../../revwalk/find-unreachable.js'
import { openHistory } from '../../revwalk/history.js'
import { findPatternFiles } from '../../revwalk/sparse.js'
import { attempt } from '../../util/callbacks.js'
import { allowsFilter, allowsRefInWant, wantPolicies } from './capabilities.js'
import type { UploadSession, WantPolicy } from './options.js'

function rejection(message: string): GitError {
  return new GitError('REJECTED', message)
}

/**
 * Throws `REJECTED` unless every want is allowed. `advertised` holds the ids advertised on this
 * connection, if any were.
 */
export async function checkWants(
  session: UploadSession,
  wants: readonly string[],
  advertised?: IdTable,
): Promise<void> {
  const { refs, options } = session
  let unapproved = new Set<string>()
  for (const id of wants) {
    if (!advertised || advertised.findHex(id) < 0) unapproved.add(id)
    await session.yieldIfDue()
  }
  const policies = wantPolicies(session)
  if (!advertised && !policies.includes('any')) {
    const head = unapproved.size > 0 ? await refs.get('HEAD') : null
    if (head) unapproved.delete(head.hash)
    await removeTips(unapproved, refs.list())
    // A ref may have moved since an earlier request listed it.
    if (!options.allowWants && !policies.includes('reachable')) policies.push('reachable')
  }
  for (const policy of policies) {
    if (unapproved.size > 0) unapproved = await refusedBy(policy, session, unapproved)
  }
  for (const id of unapproved) throw rejection(`not our ref ${id}`)
}

async function removeTips(ids: Set<string>, refs: AsyncIterable<Ref>): Promise<void> {
  for await (const { hash, commit } of ids.size > 0 ? refs : []) {
    ids.delete(hash)
    if (commit) ids.delete(commit)
    if (ids.size === 0) break
  }
}

/**
 * Returns the ids that `policy` does not allow. If no later policy could allow a refused id, it may
 * return only the first.
 */
async function refusedBy(
  policy: WantPolicy,
  session: UploadSession,
  ids: Set<string>,
): Promise<Set<string>> {
  const { repo, refs, walkOptions, context } = session
  if (policy === 'advertised') return ids
  if (policy === 'tip') {
    await removeTips(ids, repo.refs.list())
    return ids
  }
  for (const id of ids) {
    const isAllowed =
      (await repo.objects.has(id)) &&
      (typeof policy !== 'function' ||
        (await attempt("the 'allowWants' function", () => policy(id, context))))
    if (!isAllowed) return new Set([id])
    await session.yieldIfDue()
  }
  return new Set(
    policy === 'reachable' ? await findUnreachable(repo, ids, refs.tips(), walkOptions) : [],
  )
}

/** The refs that `want-ref` lines name. */
export async function findWantedRefs(
  session: UploadSession,
  names: readonly string[],
): Promise<Ref[]> {
  const found = new Map<string, Ref>()
  if (names.length > 0 && !allowsRefInWant(session)) throw rejection('want-ref is not allowed here')
  for (const name of names) {
    const ref = await session.refs.get(name)
    if (!ref) throw rejection(`unknown ref ${name}`)
    if (found.has(name)) throw rejection(`duplicate want-ref ${name}`)
    found.set(name, ref)
    await session.yieldIfDue()
  }
  return [...found.values()]
}

/** Returns the id of the ref that a `deepen-not` line names. Throws unless exactly one matches. */
export async function resolveDeepenNot({ refs }: UploadSession, name: string): Promise<string> {
  const matches = await Promise.all(expandName(name).map((full) => refs.get(full)))
  const found = matches.filter((ref) => ref !== null)
  if (found.length === 1) return found[0].hash
  throw rejection(`deepen-not is ${found.length > 0 ? 'ambiguous' : 'not a ref'}: ${name}`)
}

/** Throws `REJECTED` unless the filter is allowed. Returns the ids of its sparse pattern files. */
export async function checkFilter(session: UploadSession, spec: string): Promise<string[]> {
  const { config, wire } = session
  if (!allowsFilter(session)) throw rejection('filters are not allowed here')
  const { kinds, treeDepth, sparse } = parseFilter(spec, wire.limits)
  const maxDepth = config.getNumber('uploadpackfilter.tree.maxDepth')
  for (const kind of kinds) {
    const isAllowed =
      config.getBoolean(`uploadpackfilter.${kind}.allow`) ??
      ((kind === 'tree' && maxDepth !== undefined) || config.getBoolean('uploadpackfilter.allow'))
    if (isAllowed === false) throw rejection(`filter '${kind}' not supported`)
  }
  if (maxDepth !== undefined && kinds.includes('tree') && treeDepth > maxDepth) {
    throw rejection(`tree filter allows max depth ${maxDepth}, but got ${treeDepth}`)
  }
  return sparse.length > 0 ? findVisiblePatternFiles(session, sparse) : []
}

/**
 * Refuses hidden pattern files, because the choice of blobs in the pack would reveal their content.
 */
async function findVisiblePatternFiles(
  { repo, refs, walkOptions }: UploadSession,
  names: string[],
): Promise<string[]> {
  const allowsId = async (id: string): Promise<boolean> =>
    !refs.isRestricted || (await findUnreachable(repo, [id], refs.tips(), walkOptions)).length === 0
  return findPatternFiles(await openHistory(repo, walkOptions), names, { refs, allowsId })
}
