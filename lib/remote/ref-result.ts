import { isAncestor } from '../graph/ancestry.js'
import type { WalkOptions } from '../graph/walk-options.js'
import { peel } from '../graph/peel.js'
import type { Status } from '../object/ref.js'
import type { Repository } from '../store/repository.js'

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

export function resultOf(
  name: string,
  source: string | null,
  from: string | null,
  to: string | null,
): RefResult {
  const change = from === to ? 'none' : to === null ? 'delete' : from === null ? 'create' : 'force'
  return { name, source, from, to, change, ok: true }
}

export function refuse(result: RefResult, reason: string | undefined): void {
  Object.assign(result, { ok: false, reason })
}

/** The results that still stand and need a ref to change. */
export function pending<Result extends RefResult>(results: readonly Result[]): Result[] {
  return results.filter((result) => result.ok && result.change !== 'none')
}

/** In an atomic operation, one refusal takes all the changes with it. */
export function refuseAllIfAny(results: readonly RefResult[], reason: string): void {
  if (results.some((result) => !result.ok))
    for (const result of pending(results)) refuse(result, reason)
}

/** How a ref would move between two objects that the repository has. */
export async function relate(
  repo: Repository,
  from: string,
  to: string,
  options: WalkOptions,
): Promise<'fast-forward' | 'diverged' | 'not-commits'> {
  if (await isAncestor(repo, from, to, options)) return 'fast-forward'
  for (const id of [from, to])
    if ((await peel(repo, id, options))?.type !== 'commit') return 'not-commits'
  return 'diverged'
}
