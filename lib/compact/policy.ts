// When upkeep is due, and what it merges, in every backend. See git-config(1), `gc.auto`.
import { compactionStart } from '../store/reftable/stack.js'
import type { Config } from '../store/repository.js'

/** Each pack costs every lookup a search, and a server that has not seen it two requests. */
const MAX_SMALL_PACKS = 10
/** Everything is repacked once the objects outside the bitmap's pack are this share of those in it. */
const MAX_UNCOVERED_SHARE = 0.1
/** Fewer objects than this are quick to walk, whatever their share. */
const MIN_UNCOVERED_OBJECTS = 300

export function isUpkeepEnabled(config: Config): boolean {
  return config.getBoolean('maintenance.auto') !== false && (config.getNumber('gc.auto') ?? 1) > 0
}

/**
 * If there are too many packs, returns the smallest, so that after their merge each pack is at least
 * twice as large as all smaller ones together. An object is thus copied a logarithmic number of
 * times. Promisor packs are merged only with each other.
 */
export function packsToMerge<Pack extends { size: number; promisor?: boolean }>(
  packs: readonly Pack[],
  config: Config,
): Pack[] {
  const limit = config.getNumber('gc.autoPackLimit') ?? MAX_SMALL_PACKS
  for (const isPromisor of limit > 0 ? [false, true] : []) {
    const group = packs.filter(({ promisor = false }) => promisor === isPromisor)
    if (group.length <= limit) continue
    group.sort((a, b) => b.size - a.size)
    const merged = group.slice(compactionStart(group.map(({ size }) => size)))
    if (merged.length > 0) return merged
  }
  return []
}

/** Whether the bitmap and the commit-graph cover too little, given the numbers of objects. */
export function isRepackDue(covered: number, uncovered: number): boolean {
  return uncovered >= Math.max(MIN_UNCOVERED_OBJECTS, covered * MAX_UNCOVERED_SHARE)
}
