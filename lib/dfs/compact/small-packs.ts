import { compactionStart } from '../../store/reftable/stack.js'
import type { ManifestView } from '../manifest-view.js'
import type { Manifest, ManifestPack } from '../manifest.js'

/** A server that has not seen a pack needs two requests for it. */
const MAX_SMALL_PACKS = 10
/** Larger packs are left to `compact`, so that a server is never busy for long. */
const SMALL_BYTES = 16 * 1024 * 1024

/** Limits the number of small packs by merging the smallest, by the rule that reftables use. */
export async function mergeSmallPacks(view: ManifestView, threads?: number): Promise<void> {
  const { manifests } = view
  if (manifests.isMerging) return
  manifests.isMerging = true
  try {
    for (;;) {
      const sources = packsToMerge(view.latest.manifest)
      if (sources.length < 2) break
      const { mergePacks } = await import('./repack.js')
      if (!(await mergePacks(view, sources, { threads }))) break
    }
  } finally {
    manifests.isMerging = false
  }
}

function packsToMerge({ packs }: Manifest): ManifestPack[] {
  const small = packs.filter(({ size, holds }) => size <= SMALL_BYTES && !holds)
  for (const isPromisor of [false, true]) {
    const group = small.filter(({ promisor = false }) => promisor === isPromisor)
    if (group.length <= MAX_SMALL_PACKS) continue
    group.sort((a, b) => b.size - a.size)
    return group.slice(compactionStart(group.map(({ size }) => size)))
  }
  return []
}
