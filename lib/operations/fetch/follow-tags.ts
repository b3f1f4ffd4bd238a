import { isRefName, type Ref } from '../../object/ref.js'
import type { Repository } from '../../store/repository.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import type { FetchMapping } from './ref-map.js'

/** The remote's tags that we lack, and that point at something which we have or are `mapped` to get. */
export async function tagsToFollow(
  repo: Repository,
  refs: readonly Ref[],
  mapped: readonly FetchMapping[],
  signal?: AbortSignal,
): Promise<FetchMapping[]> {
  const taken = new Set(mapped.map((mapping) => mapping.destination))
  const coming = new Set(mapped.map((mapping) => mapping.ref.hash))
  for await (const { name } of repo.refs.list(['refs/tags/'])) taken.add(name)

  const slicer = new TimeSlicer(signal)
  const followed: FetchMapping[] = []
  for (const ref of refs) {
    const { name, hash, commit } = ref
    if (slicer.due) await slicer.yield()
    if (!name.startsWith('refs/tags/') || taken.has(name) || !isRefName(name)) continue
    const target = commit ?? hash
    if (coming.has(hash) || coming.has(target) || (await repo.objects.has(target))) {
      followed.push({ ref, destination: name, force: false, fetchHeadStatus: 'not-for-merge' })
    }
  }
  return followed
}
