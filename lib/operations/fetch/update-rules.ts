import { GitError } from '../../errors.js'
import { relate } from '../../revwalk/ancestry.js'
import type { WalkOptions } from '../../revwalk/walk-options.js'
import { literalPrefix } from '../../object/glob.js'
import type { Ref } from '../../object/ref.js'
import type { Repository } from '../../store/repository.js'
import { Pacer } from '../../util/time-slicer.js'
import type { Delivery } from '../fetched-objects.js'
import type { Mapping } from './ref-map.js'
import { type RefResult, refuse, resultOf } from '../ref-result.js'
import { isOrphan, type Refspec } from '../refspec.js'

/** Moving a checked-out branch would leave its work tree describing another commit. */
export async function refuseCheckedOut(
  repo: Repository,
  mappings: readonly Mapping[],
): Promise<void> {
  const checkedOut = await repo.refs.checkedOut()
  const branch = mappings.find(({ destination = '' }) => checkedOut.has(destination))?.destination
  if (!branch) return
  throw new GitError(
    'REJECTED',
    `refusing to fetch into branch '${branch}', which is checked out; fetch into refs/remotes/ instead`,
  )
}

/** The deletions that pruning makes. */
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
    if (target || !isOrphan(refspecs, name, (source) => names.has(source))) continue
    const result = resultOf(name, null, hash, null)
    if (checkedOut.has(name)) refuse(result, 'checked out')
    stale.push(result)
  }
  return stale
}

/** Decides for each mapping whether its ref may move. */
export async function judge(
  { outcome: repo, cutShort }: Delivery,
  mappings: readonly Mapping[],
  options: WalkOptions & { force?: boolean },
): Promise<RefResult[]> {
  const current = await currentRefs(repo, mappings)
  const destinations = new Set(mappings.map((mapping) => mapping.destination))

  const pacer = new Pacer(options.signal)
  const results: RefResult[] = []
  for (const { ref, destination: name = 'FETCH_HEAD', force } of mappings) {
    if (pacer.due) await pacer.rest()
    const { hash: from = null, target } = current.get(name) ?? {}
    // A symbolic ref moves with its target.
    if (target && destinations.has(target)) continue
    const result = resultOf(name, ref.name, from, ref.hash)
    results.push(result)
    const isForced = force || options.force

    if (cutShort.has(ref.hash)) refuse(result, 'shallow roots are not allowed to be updated')
    else if (from === null || from === ref.hash) continue
    else if (name.startsWith('refs/tags/')) {
      if (!isForced) refuse(result, 'would clobber existing tag')
    } else {
      const relation = await relate(repo, from, ref.hash, options)
      if (relation === 'fast-forward') result.change = relation
      else if (relation === 'diverged' && !isForced) refuse(result, 'non-fast-forward')
    }
  }
  return results
}

/** As in git, a depth applies to the refs that have changed; to all of them only if none has. */
export async function toDeepen(repo: Repository, mappings: Mapping[]): Promise<Mapping[]> {
  const current = await currentRefs(repo, mappings)
  const changed = mappings.filter(
    ({ ref, destination = '' }) => current.get(destination)?.hash !== ref.hash,
  )
  return changed.length > 0 ? changed : mappings
}

/** The local refs around the destinations: one listing is cheaper than a look-up for each. */
async function currentRefs(
  repo: Repository,
  mappings: readonly Mapping[],
): Promise<Map<string, Ref>> {
  const current = new Map<string, Ref>()
  const folders = new Set(
    mappings.flatMap(({ destination }) => destination?.match(/^refs\/[^/]*/) ?? []),
  )
  for await (const ref of repo.refs.list([...folders])) current.set(ref.name, ref)
  return current
}
