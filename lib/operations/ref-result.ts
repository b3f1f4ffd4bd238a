import type { Status } from '../object/ref.js'
import type { Advertisement } from '../protocol/packet.js'

/** What a fetch or a push did, or would have done, to one ref. */
export interface RefResult extends Status {
  /** The ref to update. `FETCH_HEAD` if a fetch stores no ref. */
  name: string
  /** The ref or revision that the new id came from. Null for a deletion. */
  source: string | null
  /** The old id. Null if the ref did not exist. */
  from: string | null
  /** The new id. Null for a deletion. */
  to: string | null
  /** The kind of update. `force` is any update that is not a fast-forward. */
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

/** Returns the results that are not rejected and that change a ref. */
export function pendingUpdates<Result extends RefResult>(results: readonly Result[]): Result[] {
  return results.filter((result) => result.ok && result.change !== 'none')
}

/** For an atomic operation: if any result is rejected, rejects all pending updates. */
export function rejectAllIfAny(results: readonly RefResult[], reason: string): void {
  if (results.some((result) => !result.ok))
    for (const result of pendingUpdates(results)) markRejected(result, reason)
}

/**
 * The reasons that git, JGit and this library report for a command that failed only because another
 * did.
 */
const ATOMIC_FAILURE = /^(?:atomic (?:push|transaction) fail|transaction aborted$)/

/** Returns the rejection that caused an atomic update to fail, if there is one. */
export function causeOfFailure(statuses: readonly Status[]): Status | undefined {
  const refused = statuses.filter((status) => !status.ok)
  return refused.find(({ reason = '' }) => !ATOMIC_FAILURE.test(reason)) ?? refused.at(0)
}

/** Returns a reason not to prune, if malformed lines of the remote's advertisement were skipped. */
export function pruneRefusal({ skippedRefs }: Advertisement): string | undefined {
  if (!skippedRefs) return undefined
  return `not pruned, since ${skippedRefs} of the source's refs had an ill-formed name or id`
}

/** @internal The refs that were not rejected or deleted, with their new ids. */
export function acceptedRefs(results: readonly RefResult[]): { name: string; hash: string }[] {
  return results.flatMap(({ ok, name, to }) => (ok && to !== null ? { name, hash: to } : []))
}
