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
 * Downloads what the refspecs name, and then any tags that turn out to point into it. Tells what
 * is to become of each ref, and changes none.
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
    // The base of a thin delta may be just what a filter has left out.
    thin: !(await storedPacks(repo)).some((pack) => pack.promisor),
    prefixes: map.prefixes,
  }
  let refs: Ref[] = []
  let noPruning: string | undefined
  let mappings: FetchMapping[] = []
  let request: DownloadRequest = { repo, want: [] }
  const follow = async (): Promise<FetchMapping[]> =>
    map.followsTags ? tagsToFollow(repo, refs, mappings, options.signal) : []

  const first = await downloadPack(
    address,
    { ...transfer, includeTag: map.followsTags },
    async (listed, server) => {
      refs = listed
      noPruning = pruneRefusal(server)
      mappings = map.map(refs, objectFormat)
      await refuseCheckedOut(repo, mappings)
      mappings = mappings.concat(await follow())
      const wanted = hasDepthOptions(options) ? await mappingsToDeepen(repo, mappings) : mappings
      return (request = await incoming.requestFor(idsOf(wanted)))
    },
  )
  await incoming.verify(request, first)
  const stale = options.prune ? await staleRefs(repo, map.refspecs, refs) : []
  for (const result of stale) if (noPruning) markRejected(result, noPruning)
  const judged = await checkFetchUpdates(incoming, mappings, options)

  // As in git, no more tags follow once a ref is refused, unless only for the remote's shallowness.
  const hasFailed = judged.some(({ ok, to }) => !ok && !incoming.shallowTips.has(to ?? ''))
  const late = hasFailed ? [] : await follow()
  request = await incoming.requestFor(idsOf(late), false)
  if (request.want.length > 0) {
    // The server did not include them unasked.
    const second = await downloadPack(address, { ...transfer, ...withoutDepth }, () =>
      Promise.resolve(request),
    )
    await incoming.verify(request, second, false)
  }
  return {
    mappings: mappings.concat(late),
    results: [...stale, ...judged, ...(await checkFetchUpdates(incoming, late, options))],
  }
}
