// Chooses delta bases as git does: sorts similar objects together, and tries each against a sliding
// window of its predecessors. See git-pack-objects(1), `--window` and `--depth`. Unlike git, it
// tries the likeliest bases first, and stops when the next few are no better.
import { MiB } from '../../limits.js'
import { typeCode } from '../../object/id.js'
import { meter, type OnProgress } from '../../util/progress.js'
import { sortAsync } from '../../util/sort.js'
import { filtered, type TimeSlicer } from '../../util/time-slicer.js'
import { EarlyDeflater } from './deflate.js'
import { type DeltaBase, encodeDelta, indexBase, mayFit } from './delta-encoder.js'
import type { ObjectContents, ObjectToPack } from './object-to-pack.js'

/** Smaller objects gain nothing from a delta. Larger ones are streamed, and never held. */
const MIN_SIZE = 50
const MAX_SIZE = 64 * MiB
/** The window shrinks rather than hold more content than this. */
const WINDOW_BYTES = 64 * MiB
/** Bytes allowed for a delta's reference to its base. */
const REFERENCE_BYTES = 20
/** Once there is a delta, the search ends when this share of the window fails to improve on it. */
const MISSES_PER_WINDOW = 0.2

export interface DeltaSearchOptions {
  /** How many neighbours to try as an object's base. */
  window: number
  /** The longest chain of deltas to make. */
  depth: number
  /**
   * Whether to try a stored object against others of its pack, which that pack's writer already
   * did, and to try the whole window even after a delta is found.
   */
  retry: boolean
  /** The zlib level. */
  level?: number
  slicer: TimeSlicer
  onProgress?: OnProgress
}

interface WindowEntry {
  entry: ObjectToPack
  depth: number
  data?: Buffer
  index?: DeltaBase
}

interface Found {
  base: WindowEntry
  delta: Buffer
}

/**
 * Sets `base` on each candidate for which a small enough delta is found. Sets `deflated` on many of
 * those that cannot be copied.
 */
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
  const deflater = new EarlyDeflater(options.level)
  for (const [done, entry] of sorted.entries()) {
    report(done)
    if (slicer.due) await slicer.yield()
    if (window[0]?.entry.type !== entry.type) window = []
    const slot: WindowEntry = { entry, depth: 0, data: undefined, index: undefined }
    const found = entry.isExternal ? null : await findBase(slot, window, source, options)
    if (found) {
      entry.base = found.base.entry
      entry.isReused = false
      slot.depth = found.base.depth + 1
    }
    const content = found?.delta ?? slot.data
    if (content && !entry.isReused) await deflater.add(entry, content)

    if (slot.depth < options.depth) window.unshift(slot)
    // A base that was just chosen is likely to suit the next object too.
    if (found) window.unshift(...window.splice(window.indexOf(found.base), 1))
    trimWindow(window, options.window, sorted.at(done + 1)?.nameHash)
  }
  await deflater.finish()
  report(sorted.length)
}

/** External objects with the next object's name hash stay, and do not count towards the length. */
function trimWindow(window: WindowEntry[], maxLength: number, nameHash: number | undefined): void {
  let [kept, length, bytes] = [0, 0, 0]
  for (const slot of window) {
    const { entry, data } = slot
    if (!entry.isExternal || entry.nameHash !== nameHash) {
      if (++length > maxLength) continue
    }
    bytes += data?.length ?? 0
    if (bytes > WINDOW_BYTES && kept > 0) break
    window[kept++] = slot
  }
  window.length = kept
}

/** Orders bases by how likely they are to resemble `entry`: by name, and then by size. */
function likeliestFirst(window: readonly WindowEntry[], entry: ObjectToPack): WindowEntry[] {
  const distance = ({ entry: other }: WindowEntry): number =>
    other.nameHash === entry.nameHash ? Math.abs(other.size - entry.size) : MAX_SIZE
  return window.toSorted((a, b) => distance(a) - distance(b))
}

/** Returns the best base in the window, if any, with its delta. */
async function findBase(
  slot: WindowEntry,
  window: readonly WindowEntry[],
  source: ObjectContents,
  options: DeltaSearchOptions,
): Promise<Found | null> {
  const { entry } = slot
  const { depth, retry } = options
  const maxDepth = depth - entry.height
  const maxMisses = retry ? options.window : Math.ceil(options.window * MISSES_PER_WINDOW)
  const skipsOwnPack = entry.isReused && !retry && entry.pack !== null
  const others = skipsOwnPack ? window.filter((other) => other.entry.pack !== entry.pack) : window
  let best: Found | null = null
  let triesLeft = options.window
  for (const other of likeliestFirst(others, entry)) {
    const maxSize = maxDeltaSize(entry, other, best, maxDepth)
    if (maxSize === 0) continue
    if (triesLeft-- === 0) break

    const delta = await tryDelta(slot, other, maxSize, source, options.slicer)
    if (!delta) continue
    // Of two deltas of the same size, keep the one with the shorter chain.
    if (delta.length === best?.delta.length && other.depth >= best.base.depth) continue
    best = { base: other, delta }
    triesLeft = maxMisses
  }
  return best
}

/** Returns the delta of `target` against `base`, unless it exceeds `maxSize` or seems likely to. */
async function tryDelta(
  target: WindowEntry,
  base: WindowEntry,
  maxSize: number,
  source: ObjectContents,
  slicer: TimeSlicer,
): Promise<Buffer | null> {
  if (slicer.due) await slicer.yield()
  target.data ??= await source.read(target.entry.object)
  base.data ??= await source.read(base.entry.object)
  base.index ??= await indexBase(base.data, slicer)
  if (!mayFit(base.index, target.data, maxSize)) return null
  return encodeDelta(base.index, target.data, maxSize, slicer)
}

/** The largest delta of `entry` against `other` that is worth having, or 0 if none can be. */
function maxDeltaSize(
  entry: ObjectToPack,
  other: WindowEntry,
  best: Found | null,
  maxDepth: number,
): number {
  if (other.depth >= maxDepth || entry.size < other.entry.size / 32) return 0
  // A delta must halve the object, or beat the best so far, and by more the longer its chain is.
  const toBeat = best?.delta.length ?? entry.size / 2 - REFERENCE_BYTES
  const maxSize = Math.floor(
    (toBeat * (maxDepth - other.depth)) / (maxDepth - (best?.base.depth ?? 0)),
  )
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
