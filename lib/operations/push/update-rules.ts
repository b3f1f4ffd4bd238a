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

/** When a push may overwrite history. */
export interface ForceOptions {
  /** Allows non-fast-forward updates, as if every refspec began with `+`. */
  force?: boolean
  /**
   * Forces a ref only if the remote has the expected id. True expects each ref to equal its
   * remote-tracking ref. A list covers only the refs in it, written as for git's flag: `'main'`,
   * `'main:<revision>'`, or `'main:'` for a ref that must not exist. `''` covers all refs.
   */
  forceWithLease?: boolean | readonly string[]
}

/** Returns a function from a remote ref to its remote-tracking ref, if it has one. */
export function trackingRefMapper(remote: Remote): (name: string) => string | undefined {
  const refspecs = remote.refspecs('fetch')
  return (name) => destinationOf(refspecs, name)?.name
}

/** @internal Returns a result for each mapping, rejected if it is not allowed. Sends nothing. */
export async function checkPushUpdates(
  repo: Repository,
  remote: Remote,
  mappings: readonly PushMapping[],
  remoteRefs: ReadonlyMap<string, string>,
  options: ForceOptions & WalkOptions,
): Promise<RefResult[]> {
  const expectedId = parseLeases(repo, remote, options.forceWithLease)
  const slicer = new TimeSlicer(options.signal)
  const results: RefResult[] = []
  for (const { name, source, to, force } of mappings) {
    if (slicer.due) await slicer.yield()
    const from = remoteRefs.get(name) ?? null
    const result = refResult(name, source, from, to)
    results.push(result)
    if (result.change === 'none') continue

    const expected = await expectedId(name)
    let reason = from && to ? await rejectionReason(repo, name, from, to, options) : undefined
    if (from && to && !reason) result.change = 'fast-forward'
    if (expected !== undefined) reason = expected === from ? undefined : 'stale info'
    if (reason && !force && !options.force) markRejected(result, reason)
  }
  return results
}

async function rejectionReason(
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

/**
 * Returns a function from a remote ref to its expected id: undefined if it has no lease, null if it
 * must not exist.
 */
function parseLeases(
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
