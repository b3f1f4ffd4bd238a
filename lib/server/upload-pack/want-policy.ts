// Whether a client may have what it asks for. What is hidden is refused just as what is missing is.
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

function refusal(message: string): GitError {
  return new GitError('REJECTED', message)
}

/** `shown` is what this connection advertised, if it did. */
export async function checkWants(
  session: UploadSession,
  wants: readonly string[],
  shown?: IdTable,
): Promise<void> {
  const { refs, options } = session
  let doubtful = new Set<string>()
  for (const id of wants) {
    if (!shown || shown.findHex(id) < 0) doubtful.add(id)
    await session.yieldIfDue()
  }
  const policies = wantPolicies(session)
  if (!shown && !policies.includes('any')) {
    const head = doubtful.size > 0 ? await refs.get('HEAD') : null
    if (head) doubtful.delete(head.hash)
    await removeTips(doubtful, refs.list())
    // A ref may have moved since the client saw it, in an earlier request.
    if (!options.allowWants && !policies.includes('reachable')) policies.push('reachable')
  }
  for (const policy of policies) {
    if (doubtful.size > 0) doubtful = await refusedBy(policy, session, doubtful)
  }
  for (const id of doubtful) throw refusal(`not our ref ${id}`)
}

async function removeTips(ids: Set<string>, refs: AsyncIterable<Ref>): Promise<void> {
  for await (const { hash, commit } of ids.size > 0 ? refs : []) {
    ids.delete(hash)
    if (commit) ids.delete(commit)
    if (ids.size === 0) break
  }
}

/** It may stop at the first id that it refuses, where no other policy can follow it. */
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
  if (names.length > 0 && !allowsRefInWant(session)) throw refusal('want-ref is not allowed here')
  for (const name of names) {
    const ref = await session.refs.get(name)
    if (!ref) throw refusal(`unknown ref ${name}`)
    if (found.has(name)) throw refusal(`duplicate want-ref ${name}`)
    found.set(name, ref)
    await session.yieldIfDue()
  }
  return [...found.values()]
}

/** The id of the one ref that a `deepen-not` line can mean. */
export async function resolveDeepenNot({ refs }: UploadSession, name: string): Promise<string> {
  const matches = await Promise.all(expandName(name).map((full) => refs.get(full)))
  const found = matches.filter((ref) => ref !== null)
  if (found.length === 1) return found[0].hash
  throw refusal(`deepen-not is ${found.length > 0 ? 'ambiguous' : 'not a ref'}: ${name}`)
}

/** Returns the ids of the filter's pattern files. */
export async function checkFilter(session: UploadSession, spec: string): Promise<string[]> {
  const { config, wire } = session
  if (!allowsFilter(session)) throw refusal('filters are not allowed here')
  const { kinds, treeDepth, sparse } = parseFilter(spec, wire.limits)
  const maxDepth = config.getNumber('uploadpackfilter.tree.maxDepth')
  for (const kind of kinds) {
    const isAllowed =
      config.getBoolean(`uploadpackfilter.${kind}.allow`) ??
      ((kind === 'tree' && maxDepth !== undefined) || config.getBoolean('uploadpackfilter.allow'))
    if (isAllowed === false) throw refusal(`filter '${kind}' not supported`)
  }
  if (maxDepth !== undefined && kinds.includes('tree') && treeDepth > maxDepth) {
    throw refusal(`tree filter allows max depth ${maxDepth}, but got ${treeDepth}`)
  }
  return sparse.length > 0 ? findVisiblePatternFiles(session, sparse) : []
}

/** The blobs in the pack would show what a hidden pattern file holds. */
async function findVisiblePatternFiles(
  { repo, refs, walkOptions }: UploadSession,
  names: string[],
): Promise<string[]> {
  const allowsId = async (id: string): Promise<boolean> =>
    !refs.isRestricted || (await findUnreachable(repo, [id], refs.tips(), walkOptions)).length === 0
  return findPatternFiles(await openHistory(repo, walkOptions), names, { refs, allowsId })
}
