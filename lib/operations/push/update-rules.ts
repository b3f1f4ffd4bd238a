import { isId, isZeroId } from '../../object/id.js'
import { expandName } from '../../object/ref.js'
import { classifyUpdate } from '../../revwalk/ancestry.js'
import type { WalkOptions } from '../../revwalk/history.js'
import { resolveRevisions } from '../../revwalk/revisions.js'
import type { Repository } from '../../store/repository.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import { markRejected, type RefResult, refResult } from '../ref-result.js'
import { destinationOf } from '../refspec.js'
import type { Remote } from '../remote-config.js'
import type { PushMapping } from './ref-map.js'

export interface ForceOptions {
  /** As if every refspec began with `+`. */
  force?: boolean
  /**
   * Forces only the refs that still are where we expect. True expects each to equal its
   * remote-tracking ref. A list, as git's flag takes them, covers only the refs in it:
   * `'main'`, `'main:<revision>'`, or `'main:'` for one that must not exist; `''` stands for all.
   */
  forceWithLease?: boolean | readonly string[]
}

/** Gives the local ref that follows a ref of this remote, if one does. */
export function trackingRefMapper(remote: Remote): (name: string) => string | undefined {
  const refspecs = remote.refspecs('fetch')
  return (name) => destinationOf(refspecs, name)?.name
}

/** Decides, before anything is sent, whether each ref may move. */
export async function checkPushUpdates(
  repo: Repository,
  remote: Remote,
  targets: readonly PushMapping[],
  theirs: ReadonlyMap<string, string>,
  options: ForceOptions & WalkOptions,
): Promise<RefResult[]> {
  const expectation = leases(repo, remote, options.forceWithLease)
  const slicer = new TimeSlicer(options.signal)
  const results: RefResult[] = []
  for (const { name, source, to, force } of targets) {
    if (slicer.due) await slicer.yield()
    const from = theirs.get(name) ?? null
    const result = refResult(name, source, from, to)
    results.push(result)
    if (result.change === 'none') continue

    const expected = await expectation(name)
    let objection = from && to ? await objectionTo(repo, name, from, to, options) : undefined
    if (from && to && !objection) result.change = 'fast-forward'
    if (expected !== undefined) objection = expected === from ? undefined : 'stale info'
    if (objection && !force && !options.force) markRejected(result, objection)
  }
  return results
}

async function objectionTo(
  repo: Repository,
  name: string,
  from: string,
  to: string,
  options: WalkOptions,
): Promise<string | undefined> {
  if (name.startsWith('refs/tags/')) return 'already exists'
  if (!(await repo.objects.has(from))) return 'fetch first'
  const relation = await classifyUpdate(repo, from, to, options)
  return { 'fast-forward': undefined, diverged: 'non-fast-forward', 'not-commits': 'needs force' }[
    relation
  ]
}

/** What a remote ref is expected to be: undefined if there is no lease on it, null if it must not exist. */
function leases(
  repo: Repository,
  remote: Remote,
  given: ForceOptions['forceWithLease'],
): (name: string) => Promise<string | null | undefined> {
  const entries = (given === true ? [''] : given || []).map((text) => text.split(':'))
  const trackingRef = trackingRefMapper(remote)
  return async (name) => {
    const entry =
      entries.find(([ref]) => ref && expandName(ref).includes(name)) ??
      entries.find(([ref]) => !ref)
    if (!entry) return undefined
    const revision = entry.at(1)
    if (revision === undefined) {
      const tracking = trackingRef(name)
      return (tracking && (await repo.refs.get(tracking))?.hash) ?? null
    }
    if (revision === '' || isZeroId(revision)) return null
    if (isId(revision, repo.objectFormat)) return revision.toLowerCase()
    return (await resolveRevisions(repo, [revision])).want[0]
  }
}
