import type { Repository } from '../store/repository.js'

/** Listing one of our tags costs about this much less than reading a tag does. */
const LISTED_PER_READ = 10

/**
 * The ids that a push can leave out, given the remote's. A tag that we hold too gives way to what it
 * points at, which packed refs know, so that the walk need not read it. Wanted tags stay as they are.
 */
export async function havesForPush(
  repo: Repository,
  theirs: Iterable<string>,
  want: readonly string[],
): Promise<Set<string>> {
  const have = new Set(theirs)
  const wanted = new Set(want)
  let left = have.size * LISTED_PER_READ
  for await (const { hash, commit } of repo.refs.list(['refs/tags/'])) {
    if (commit && !wanted.has(hash) && have.delete(hash)) have.add(commit)
    if (--left <= 0) break
  }
  return have
}
