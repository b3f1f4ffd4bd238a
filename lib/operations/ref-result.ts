import type { Status } from '../object/ref.js'
import type { Advertisement } from '../protocol/packet.js'

/** What a fetch or a push did, or would have done, to one ref. */
export interface RefResult extends Status {
  /** The ref that was to change. A fetch that stores no ref has `FETCH_HEAD`. */
  name: string
  /** Where its new value came from, on the other side. Null for a deletion. */
  source: string | null
  from: string | null
  to: string | null
  change: 'none' | 'create' | 'fast-forward' | 'force' | 'delete'
}

export function refResult(
  name: string,
  source: string | null,
  from: string | null,
  to: string | null,
): RefResult {
  const change = to === null ? 'delete' : from === to ? 'none' : from === null ? 'create' : 'force'
  return { name, source, from, to, change, ok: true }
}

export function markRejected(result: RefResult, reason: string | undefined): void {
  Object.assign(result, { ok: false, reason })
}

/** The results that still stand and need a ref to change. */
export function pendingUpdates<Result extends RefResult>(results: readonly Result[]): Result[] {
  return results.filter((result) => result.ok && result.change !== 'none')
}

/** In an atomic operation, one refusal takes all the changes with it. */
export function rejectAllIfAny(results: readonly RefResult[], reason: string): void {
  if (results.some((result) => !result.ok))
    for (const result of pendingUpdates(results)) markRejected(result, reason)
}

/** How git, JGit and we say that a command only fell with another. */
const ATOMIC_FAILURE = /^(?:atomic (?:push|transaction) fail|transaction aborted$)/

/** The refusal that brought an atomic update down, if there is any. */
export function causeOfFailure(statuses: readonly Status[]): Status | undefined {
  const refused = statuses.filter((status) => !status.ok)
  return refused.find(({ reason = '' }) => !ATOMIC_FAILURE.test(reason)) ?? refused.at(0)
}

/** Why nothing may be pruned, if the remote's listing had lines that were skipped. */
export function pruneRefusal({ skippedRefs }: Advertisement): string | undefined {
  if (!skippedRefs) return undefined
  return `not pruned, since ${skippedRefs} of the source's refs had an ill-formed name or id`
}
