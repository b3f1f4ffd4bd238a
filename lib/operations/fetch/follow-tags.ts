import { isRefName, type Ref } from '../../object/ref.js'
import type { Repository } from '../../store/repository.js'
import { Pacer } from '../../util/time-slicer.js'
import type { Mapping } from './ref-map.js'

/** The remote's tags that we lack, and that point at something which we have or are `mapped` to get. */
export async function tagsToFollow(
  repo: Repository,
  refs: readonly Ref[],
  mapped: readonly Mapping[],
  signal?: AbortSignal,
): Promise<Mapping[]> {
  const taken = new Set(mapped.map((mapping) => mapping.destination))
  const coming = new Set(mapped.map((mapping) => mapping.ref.hash))
  for await (const { name } of repo.refs.list(['refs/tags/'])) taken.add(name)

  const pacer = new Pacer(signal)
  const followed: Mapping[] = []
  for (const ref of refs) {
    const { name, hash, commit } = ref
    if (pacer.due) await pacer.rest()
    if (!name.startsWith('refs/tags/') || taken.has(name) || !isRefName(name)) continue
    const target = commit ?? hash
    if (coming.has(hash) || coming.has(target) || (await repo.objects.has(target))) {
      followed.push({ ref, destination: name, force: false, listing: 'not-for-merge' })
    }
  }
  return followed
}
