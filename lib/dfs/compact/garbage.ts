// Which objects a compaction may drop.
import { GitError } from '../../errors.js'
import { findDisconnected } from '../../revwalk/connectivity.js'
import { openHistory } from '../../revwalk/history.js'
import { selectObjects } from '../../revwalk/select-objects.js'
import { filtered, TimeSlicer } from '../../util/time-slicer.js'
import type { ManifestView } from '../manifest-view.js'
import { repositoryAt } from '../open.js'

interface Walk {
  want: ReadonlySet<string>
  /** Ids whose history is known to be complete. */
  have: ReadonlySet<string>
  signal?: AbortSignal
}

/** The ids that HEAD and the refs hold. Unlike `refTips`, it keeps annotated tags. */
export async function refTargets(view: ManifestView): Promise<Set<string>> {
  const stored = await view.refs()
  const tips = new Set<string>()
  for await (const batch of stored.scan('')) {
    for (const { value } of batch) if (value && 'hash' in value) tips.add(value.hash)
  }
  return tips
}

/** Whether the view has every object that the wants reach. */
export async function isConnected(
  view: ManifestView,
  { want, have, signal }: Walk,
): Promise<boolean> {
  const unchecked = await filtered(want, new TimeSlicer(signal), (id) => !have.has(id))
  const options = { known: have, signal, limits: view.limits }
  return (await findDisconnected(repositoryAt(view), unchecked, options)).size === 0
}

/**
 * Those of `ids` that the wants reach, or all of them if the walk meets a missing or invalid
 * object.
 */
export async function filterReachable(
  view: ManifestView,
  ids: ReadonlySet<string>,
  { want, have, signal }: Walk,
): Promise<ReadonlySet<string>> {
  if (want.size === 0 || ids.size === 0) return new Set()
  const history = await openHistory(repositoryAt(view), { signal, limits: view.limits })
  const numberOf = (id: string): number => history.objects.numberOf(id)
  try {
    const walk = { want: await history.numberAll(want), have: await history.numberAll(have) }
    const selection = await selectObjects(history, walk)
    return new Set(await filtered(ids, history.slicer, (id) => selection.has(numberOf(id))))
  } catch (error) {
    const code = error instanceof GitError && error.code
    if (code === 'MISSING_OBJECT' || code === 'INVALID_OBJECT') return ids
    throw error
  }
}
