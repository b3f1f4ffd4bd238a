import { isRepackDue, isUpkeepEnabled, packsToMerge } from '../../compact/policy.js'
import { GitError } from '../../errors.js'
import type { MaintenanceOptions } from '../../store/maintenance.js'
import type { Config } from '../../store/repository.js'
import type { ManifestView } from '../manifest-view.js'
import type { Manifest, ManifestPack } from '../manifest.js'

/** Larger packs are left to a full repack, so that a merge is never long. */
const SMALL_BYTES = 16 * 1024 * 1024

export function smallPacksToMerge({ packs }: Manifest, config: Config): ManifestPack[] {
  const small = packs.filter(({ size, holds }) => size <= SMALL_BYTES && !holds)
  return isUpkeepEnabled(config) ? packsToMerge(small, config) : []
}

/** Merges the smallest packs, or repacks everything if the bitmap covers too little. */
export async function runUpkeep(
  view: ManifestView,
  config: Config,
  options: MaintenanceOptions & { mayRepackAll?: boolean },
): Promise<void> {
  const { manifest } = view.latest
  const sources = smallPacksToMerge(manifest, config)
  if (sources.length === 0) return
  if (!options.mayRepackAll || !needsNewBitmap(manifest)) {
    const { mergePacks } = await import('./repack.js')
    await mergePacks(view, sources, options)
    return
  }
  const { prune } = await import('./prune.js')
  try {
    const isFresh = ({ pending = false }: ManifestPack): boolean => pending
    await prune(view.at(manifest), { ...options, isFresh, keepsAll: true })
  } catch (error) {
    // Another process has done the same work.
    if (!(error instanceof GitError && error.code === 'LOCKED')) throw error
  }
}

function needsNewBitmap({ packs, shallow }: Manifest): boolean {
  if (shallow.length > 0 || packs.some(({ promisor }) => promisor)) return false
  const countIn = (kind: ManifestPack['holds']): number =>
    packs.reduce((sum, { holds, objects }) => sum + (holds === kind ? objects : 0), 0)
  return isRepackDue(countIn('reachable'), countIn(undefined))
}
