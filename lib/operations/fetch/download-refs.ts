import type { Ref } from '../../object/ref.js'
import { storedPacks } from '../../store/repository.js'
import type { Address } from '../../transport/options.js'
import {
  type DownloadOptions,
  downloadPack,
  type DownloadRequest,
  hasDepthOptions,
} from '../download-pack.js'
import type { FetchedObjects } from '../fetched-objects.js'
import { markRejected, pruneRefusal, type RefResult } from '../ref-result.js'
import { type FetchMap, type FetchMapping, tagsToFollow } from './ref-map.js'
import { checkFetchUpdates, mappingsToDeepen, refuseCheckedOut, staleRefs } from './update-rules.js'

const withoutDepth = {
  depth: undefined,
  deepenSince: undefined,
  deepenNot: undefined,
  deepenRelative: undefined,
}

const idsOf = (mappings: FetchMapping[]): string[] => mappings.map((mapping) => mapping.ref.hash)

/**
 * Downloads the refs that the refspecs match, then any tags that point into the new history.
 * Returns the planned result for each ref, without updating any.
 */
export async function downloadRefs(
  incoming: FetchedObjects,
  address: Address,
  map: FetchMap,
  options: DownloadOptions & { force?: boolean; prune?: boolean },
): Promise<{ mappings: FetchMapping[]; results: RefResult[] }> {
  const { repo } = incoming
  const { objectFormat } = repo
  const transfer = {
    ...options,
    objectFormat,
    // In a partial clone, the base of a thin delta may be an object that the filter omitted.
    thin: !(await storedPacks(repo)).some((pack) => pack.promisor),
    prefixes: map.prefixes,
  }
  let refs: Ref[] = []
  let noPruneReason: string | undefined
  let mappings: FetchMapping[] = []
  let request: DownloadRequest = { repo, want: [] }
  const followTags = async (): Promise<FetchMapping[]> =>
    map.followsTags ? tagsToFollow(repo, refs, mappings, options.signal) : []

  const first = await downloadPack(
    address,
    { ...transfer, includeTag: map.followsTags },
    async (listed, server) => {
      refs = listed
      noPruneReason = pruneRefusal(server)
      mappings = map.map(refs, objectFormat)
      await refuseCheckedOut(repo, mappings)
      mappings = mappings.concat(await followTags())
      const wanted = hasDepthOptions(options) ? await mappingsToDeepen(repo, mappings) : mappings
      request = await incoming.requestFor(idsOf(wanted))
      return request
    },
  )
  await incoming.verify(request, first)
  const stale = options.prune ? await staleRefs(repo, map.refspecs, refs) : []
  for (const result of stale) if (noPruneReason) markRejected(result, noPruneReason)
  const checked = await checkFetchUpdates(incoming, mappings, options)

  // As in git, tag following stops once a ref is rejected, unless the cause is a shallow remote.
  const hasFailed = checked.some(({ ok, to }) => !ok && !incoming.shallowTips.has(to ?? ''))
  const lateTags = hasFailed ? [] : await followTags()
  request = await incoming.requestFor(idsOf(lateTags), false)
  if (request.want.length > 0) {
    // The server did not send these tags through `include-tag`.
    const second = await downloadPack(address, { ...transfer, ...withoutDepth }, () =>
      Promise.resolve(request),
    )
    await incoming.verify(request, second, false)
  }
  return {
    mappings: mappings.concat(lateTags),
    results: [...stale, ...checked, ...(await checkFetchUpdates(incoming, lateTags, options))],
  }
}
