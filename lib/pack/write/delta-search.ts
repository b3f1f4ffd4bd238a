// Chooses delta bases as git does: sorts similar objects together, and tries each against a sliding
// window of its predecessors. See git-pack-objects(1), `--window` and `--depth`.
import { MiB } from '../../limits.js'
import { typeCode } from '../../object/id.js'
import { meter, type OnProgress } from '../../util/progress.js'
import { sortAsync } from '../../util/sort.js'
import { filtered, type TimeSlicer } from '../../util/time-slicer.js'
import { type DeltaBase, encodeDelta, indexBase } from './delta-encoder.js'
import type { ObjectContents, ObjectToPack } from './object-to-pack.js'

/** Smaller objects gain nothing from a delta. Larger ones are streamed, and never held. */
const MIN_SIZE = 50
const MAX_SIZE = 64 * MiB
/** The window shrinks rather than hold more content than this. */
const WINDOW_BYTES = 64 * MiB
/** Deltas beyond this much are computed again when they are written. */
const DELTA_CACHE_BYTES = 64 * MiB
/** Bytes allowed for a delta's reference to its base. */
const REFERENCE_BYTES = 20

export interface DeltaSearchOptions {
  /** How many neighbours to try as an object's base. */
  window: number
  /** The longest chain of deltas to make. */
  depth: number
  /**
   * Whether to try a stored object against others of its pack, which that pack's writer already
   * did.
   */
  retry: boolean
  slicer: TimeSlicer
  onProgress?: OnProgress
}

interface WindowEntry {
  entry: ObjectToPack
  depth: number
  data?: Buffer
  index?: DeltaBase
}

/** Sets `base` and `delta` on each candidate for which a small enough delta is found. */
export async function searchDeltas(
  candidates: readonly ObjectToPack[],
  source: ObjectContents,
  options: DeltaSearchOptions,
): Promise<void> {
  const { slicer } = options
  const sorted = await sortAsync(
    await filtered(candidates, slicer, ({ size }) => size >= MIN_SIZE && size <= MAX_SIZE),
    compare,
    slicer,
  )
  const report = meter('compressing', sorted.length, options.onProgress)
  let window: WindowEntry[] = []
  let cachedBytes = 0
  for (const [done, entry] of sorted.entries()) {
    report(done)
    if (slicer.due) await slicer.yield()
    if (window[0]?.entry.type !== entry.type) window = []
    const slot: WindowEntry = { entry, depth: 0, data: undefined, index: undefined }
    const base = entry.isExternal ? null : await findBase(slot, window, source, options)
    if (base) {
      entry.base = base.entry
      entry.isReused = false
      slot.depth = base.depth + 1
    }
    cachedBytes += entry.delta?.length ?? 0
    if (cachedBytes > DELTA_CACHE_BYTES) entry.delta = null

    if (slot.depth < options.depth) window.unshift(slot)
    // A base that was just chosen is likely to suit the next object too.
    if (base) window.unshift(...window.splice(window.indexOf(base), 1))
    trimWindow(window, options.window)
  }
  report(sorted.length)
}

function trimWindow(window: WindowEntry[], maxLength: number): void {
  let bytes = window.reduce((sum, { data }) => sum + (data?.length ?? 0), 0)
  while (window.length > maxLength || (bytes > WINDOW_BYTES && window.length > 1)) {
    bytes -= window.pop()?.data?.length ?? 0
  }
}

/** Returns the best base in the window, if any, and leaves its delta in the slot's entry. */
async function findBase(
  slot: WindowEntry,
  window: readonly WindowEntry[],
  source: ObjectContents,
  { depth, retry, slicer }: DeltaSearchOptions,
): Promise<WindowEntry | null> {
  const { entry } = slot
  const maxDepth = depth - entry.height
  const skipsOwnPack = entry.isReused && !retry && entry.pack !== null
  let best: WindowEntry | null = null
  for (const other of window) {
    if (skipsOwnPack && other.entry.pack === entry.pack) continue
    const maxSize = maxDeltaSize(entry, other, best, maxDepth)
    if (maxSize === 0) continue

    slot.data ??= await source.read(entry.object)
    other.data ??= await source.read(other.entry.object)
    other.index ??= await indexBase(other.data, slicer)
    const delta = await encodeDelta(other.index, slot.data, maxSize, slicer)
    if (!delta) continue
    // Of two deltas of the same size, keep the one with the shorter chain.
    if (best && delta.length === entry.delta?.length && other.depth >= best.depth) continue
    best = other
    entry.delta = delta
  }
  return best
}

/** The largest delta of `entry` against `other` that is worth having, or 0 if none can be. */
function maxDeltaSize(
  entry: ObjectToPack,
  other: WindowEntry,
  best: WindowEntry | null,
  maxDepth: number,
): number {
  if (other.depth >= maxDepth || entry.size < other.entry.size / 32) return 0
  // A delta must halve the object, or beat the best so far, and by more the longer its chain is.
  const toBeat = entry.delta?.length ?? entry.size / 2 - REFERENCE_BYTES
  const maxSize = Math.floor((toBeat * (maxDepth - other.depth)) / (maxDepth - (best?.depth ?? 0)))
  return maxSize > Math.max(0, entry.size - other.entry.size) ? maxSize : 0
}

/** Groups similar objects, largest first, because a delta that removes data is the smallest. */
function compare(a: ObjectToPack, b: ObjectToPack): number {
  if (a.type !== b.type) return typeCode(a.type) - typeCode(b.type)
  return (
    (b.nameHash >>> 0) - (a.nameHash >>> 0) ||
    Number(b.isExternal) - Number(a.isExternal) ||
    b.size - a.size
  )
}
