// Which objects a compaction may drop.
import { GitError } from '../errors.js'
import { findDisconnected } from '../graph/connectivity.js'
import { openHistory } from '../graph/history.js'
import { selectObjects } from '../graph/select.js'
import type { View } from '../store/dfs/view.js'
import { Pacer } from '../stream/pacer.js'
import { repositoryAt } from './dfs.js'

interface Walk {
  want: ReadonlySet<string>
  /** Ids whose histories are known to be whole. */
  have: ReadonlySet<string>
  signal?: AbortSignal
}

/** The ids that HEAD and the refs hold. Unlike `refTips`, it keeps annotated tags. */
export async function tipsOf(view: View): Promise<Set<string>> {
  const stored = await view.refs()
  const tips = new Set<string>()
  for await (const batch of stored.scan('')) {
    for (const { value } of batch) if (value && 'hash' in value) tips.add(value.hash)
  }
  return tips
}

/** Whether the view has all that the wants reach. */
export async function isWhole(view: View, { want, have, signal }: Walk): Promise<boolean> {
  const unchecked = await mapGently(want, (id) => (have.has(id) ? undefined : id), signal)
  const options = { known: have, signal, limits: view.limits }
  return (await findDisconnected(repositoryAt(view), unchecked, options)).size === 0
}

/** Those of `ids` that the wants reach, or all of them if the wants are too broken to tell. */
export async function reachedAmong(
  view: View,
  ids: ReadonlySet<string>,
  { want, have, signal }: Walk,
): Promise<ReadonlySet<string>> {
  if (want.size === 0 || ids.size === 0) return new Set()
  const history = await openHistory(repositoryAt(view), { signal, limits: view.limits })
  const numberOf = (id: string): number => history.objects.numberOf(id)
  try {
    const selection = await selectObjects(history, {
      want: await mapGently(want, numberOf, signal),
      have: await mapGently(have, numberOf, signal),
    })
    return new Set(
      await mapGently(ids, (id) => (selection.has(numberOf(id)) ? id : undefined), signal),
    )
  } catch (error) {
    const code = error instanceof GitError && error.code
    if (code === 'MISSING_OBJECT' || code === 'INVALID_OBJECT') return ids
    throw error
  }
}

/** Leaves out what is mapped to undefined. */
async function mapGently<T>(
  ids: Iterable<string>,
  map: (id: string) => T | undefined,
  signal?: AbortSignal,
): Promise<T[]> {
  const pacer = new Pacer(signal)
  const results = []
  for (const id of ids) {
    const result = map(id)
    if (result !== undefined) results.push(result)
    if (pacer.due) await pacer.rest()
  }
  return results
}
