import { GitError } from '../../errors.js'
import { literalPrefix } from '../../object/glob.js'
import type { Ref } from '../../object/ref.js'
import { classifyUpdate } from '../../revwalk/ancestry.js'
import type { WalkOptions } from '../../revwalk/history.js'
import type { Repository } from '../../store/repository.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import type { FetchedObjects } from '../fetched-objects.js'
import { markRejected, type RefResult, refResult } from '../ref-result.js'
import { isStale, type Refspec } from '../refspec.js'
import type { FetchMapping } from './ref-map.js'

/** Throws if a destination is checked out, since its work tree would no longer match it. */
export async function refuseCheckedOut(
  repo: Repository,
  mappings: readonly FetchMapping[],
): Promise<void> {
  const checkedOut = await repo.refs.checkedOut()
  const branch = mappings.find(({ destination = '' }) => checkedOut.has(destination))?.destination
  if (!branch) return
  throw new GitError(
    'REJECTED',
    `refusing to fetch into branch '${branch}', which is checked out; fetch into refs/remotes/ instead`,
  )
}

/** Returns a deletion for each local ref whose source no longer exists on the remote. */
export async function staleRefs(
  repo: Repository,
  refspecs: readonly Refspec[],
  remote: readonly Ref[],
): Promise<RefResult[]> {
  const names = new Set(remote.map((ref) => ref.name))
  const checkedOut = await repo.refs.checkedOut()
  const prefixes = refspecs
    .filter((refspec) => refspec.destination)
    .map((refspec) => literalPrefix(refspec.destination))
  const stale: RefResult[] = []
  for await (const { name, hash, target } of repo.refs.list(prefixes)) {
    if (target || !isStale(refspecs, name, (source) => names.has(source))) continue
    const result = refResult(name, null, hash, null)
    if (checkedOut.has(name)) markRejected(result, 'checked out')
    stale.push(result)
  }
  return stale
}

/** Returns a result for each mapping, rejected if the update is not allowed. */
export async function checkFetchUpdates(
  { repoAfterCommit: repo, shallowTips }: FetchedObjects,
  mappings: readonly FetchMapping[],
  options: WalkOptions & { force?: boolean },
): Promise<RefResult[]> {
  const current = await currentRefs(repo, mappings)
  const destinations = new Set(mappings.map((mapping) => mapping.destination))

  const slicer = new TimeSlicer(options.signal)
  const results: RefResult[] = []
  for (const { ref, destination: name = 'FETCH_HEAD', force } of mappings) {
    if (slicer.due) await slicer.yield()
    const { hash: from = null, target } = current.get(name) ?? {}
    // A symbolic ref moves with its target.
    if (target && destinations.has(target)) continue
    const result = refResult(name, ref.name, from, ref.hash)
    results.push(result)
    if (shallowTips.has(ref.hash))
      markRejected(result, 'shallow roots are not allowed to be updated')
    else if (from !== null && from !== ref.hash)
      await checkMove(
        repo,
        result,
        { from, to: ref.hash, isForced: force || options.force },
        options,
      )
  }
  return results
}

/** Marks the update of an existing ref as a fast-forward, or rejects it unless it is forced. */
async function checkMove(
  repo: Repository,
  result: RefResult,
  { from, to, isForced }: { from: string; to: string; isForced?: boolean },
  options: WalkOptions,
): Promise<void> {
  if (result.name.startsWith('refs/tags/')) {
    if (!isForced) markRejected(result, 'would clobber existing tag')
    return
  }
  const relation = await classifyUpdate(repo, from, to, options)
  if (relation === 'fast-forward') result.change = relation
  else if (relation === 'diverged' && !isForced) markRejected(result, 'non-fast-forward')
}

/** As in git, a depth applies to the refs that have changed; to all of them only if none has. */
export async function mappingsToDeepen(
  repo: Repository,
  mappings: FetchMapping[],
): Promise<FetchMapping[]> {
  const current = await currentRefs(repo, mappings)
  const changed = mappings.filter(
    ({ ref, destination = '' }) => current.get(destination)?.hash !== ref.hash,
  )
  return changed.length > 0 ? changed : mappings
}

/** Lists the namespaces of the destinations, which is cheaper than looking up each ref. */
async function currentRefs(
  repo: Repository,
  mappings: readonly FetchMapping[],
): Promise<Map<string, Ref>> {
  const current = new Map<string, Ref>()
  const namespaces = new Set(
    mappings.flatMap(({ destination }) => destination?.match(/^refs\/[^/]*/) ?? []),
  )
  for await (const ref of repo.refs.list([...namespaces])) current.set(ref.name, ref)
  return current
}
