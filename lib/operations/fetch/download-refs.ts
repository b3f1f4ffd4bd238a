import type { Ref } from '../../object/ref.js'
import type { Address } from '../../transport/connect.js'
import type { Delivery } from '../fetched-objects.js'
import { deepens, download, type DownloadOptions, type Order } from '../download-pack.js'
import type { FetchMap, Mapping } from './ref-map.js'
import { judge, refuseCheckedOut, staleRefs, toDeepen } from './update-rules.js'
import { tagsToFollow } from './follow-tags.js'
import { pruneRefusal, type RefResult, refuse } from '../ref-result.js'

const withoutDepth = {
  depth: undefined,
  deepenSince: undefined,
  deepenNot: undefined,
  deepenRelative: undefined,
}

const idsOf = (mappings: Mapping[]): string[] => mappings.map((mapping) => mapping.ref.hash)

/**
 * Downloads what the refspecs name, and then any tags that turn out to point into it. Tells what
 * is to become of each ref, and changes none.
 */
export async function gather(
  delivery: Delivery,
  address: Address,
  map: FetchMap,
  options: DownloadOptions & { force?: boolean; prune?: boolean },
): Promise<{ mappings: Mapping[]; results: RefResult[] }> {
  const { repo } = delivery
  const { objectFormat } = repo
  const transfer = {
    ...options,
    objectFormat,
    // The base of a thin delta may be just what a filter has left out.
    thin: !(await repo.objects.packs()).some((pack) => pack.promisor),
    prefixes: map.prefixes,
  }
  let refs: Ref[] = []
  let noPruning: string | undefined
  let mappings: Mapping[] = []
  let order: Order = { repo, want: [] }
  const follow = async (): Promise<Mapping[]> =>
    map.followsTags ? tagsToFollow(repo, refs, mappings, options.signal) : []

  const first = await download(
    address,
    { ...transfer, includeTag: map.followsTags },
    async (listed, server) => {
      refs = listed
      noPruning = pruneRefusal(server)
      mappings = map.map(refs, objectFormat)
      await refuseCheckedOut(repo, mappings)
      mappings = mappings.concat(await follow())
      const wanted = deepens(options) ? await toDeepen(repo, mappings) : mappings
      return (order = await delivery.order(idsOf(wanted)))
    },
  )
  await delivery.accept(order, first)
  const stale = options.prune ? await staleRefs(repo, map.refspecs, refs) : []
  for (const result of stale) if (noPruning) refuse(result, noPruning)
  const judged = await judge(delivery, mappings, options)

  // As in git, no more tags follow once a ref is refused, unless only for the remote's shallowness.
  const hasFailed = judged.some(({ ok, to }) => !ok && !delivery.cutShort.has(to ?? ''))
  const late = hasFailed ? [] : await follow()
  order = await delivery.order(idsOf(late), false)
  if (order.want.length > 0) {
    // The server did not include them unasked.
    const second = await download(address, { ...transfer, ...withoutDepth }, () =>
      Promise.resolve(order),
    )
    await delivery.accept(order, second, false)
  }
  return {
    mappings: mappings.concat(late),
    results: [...stale, ...judged, ...(await judge(delivery, late, options))],
  }
}
