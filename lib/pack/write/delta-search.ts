import { typeCode } from '../../object/id.js'
import { meter, type OnProgress } from '../../util/progress.js'
import { filtered, type TimeSlicer } from '../../util/time-slicer.js'
import { type DeltaBase, encodeDelta, indexBase } from './delta-encoder.js'
import type { ObjectContents, ObjectToPack } from './object-to-pack.js'

const MiB = 1024 * 1024
/** Smaller objects gain nothing from a delta. Larger ones are streamed, and never held. */
const MIN_SIZE = 50
const MAX_SIZE = 64 * MiB
/** The window shrinks rather than hold more content than this. */
const WINDOW_BYTES = 64 * MiB
/** Deltas beyond this much are computed again when they are written. */
const DELTA_CACHE_BYTES = 64 * MiB
/** What naming a base may cost. */
const REFERENCE_BYTES = 20

export interface DeltaSearchOptions {
  /** How many neighbours to try as an object's base. */
  window: number
  /** The longest chain of deltas to make. */
  depth: number
  /** Whether to try objects against others of their own pack, as whoever made it has done. */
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

/** Gives a base and a delta to each of the candidates for which that pays. */
export async function searchDeltas(
  candidates: readonly ObjectToPack[],
  source: ObjectContents,
  options: DeltaSearchOptions,
): Promise<void> {
  const { slicer } = options
  const sorted = await sortAsync(
    await filtered(candidates, slicer, ({ size }) => size >= MIN_SIZE && size <= MAX_SIZE),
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
    if (entry.delta && (cachedBytes += entry.delta.length) > DELTA_CACHE_BYTES) entry.delta = null

    if (slot.depth < options.depth) window.unshift(slot)
    // A base that served well is likely to serve the next object too.
    if (base) window.unshift(...window.splice(window.indexOf(base), 1))
    let bytes = window.reduce((sum, { data }) => sum + (data?.length ?? 0), 0)
    while (window.length > options.window || (bytes > WINDOW_BYTES && window.length > 1)) {
      bytes -= window.pop()?.data?.length ?? 0
    }
  }
  report(sorted.length)
}

async function findBase(
  slot: WindowEntry,
  window: readonly WindowEntry[],
  source: ObjectContents,
  { depth, retry, slicer }: DeltaSearchOptions,
): Promise<WindowEntry | null> {
  const { entry } = slot
  const maxDepth = depth - entry.height
  const triedIn = entry.isReused && !retry ? entry.pack : null
  let best: WindowEntry | null = null
  for (const other of window) {
    if (other.depth >= maxDepth) continue
    if (triedIn && other.entry.pack === triedIn) continue
    // A delta must halve the object, or beat the best so far, and by more the deeper it would lie.
    const toBeat = entry.delta?.length ?? entry.size / 2 - REFERENCE_BYTES
    const maxSize = Math.floor(
      (toBeat * (maxDepth - other.depth)) / (maxDepth - (best?.depth ?? 0)),
    )
    if (maxSize <= Math.max(0, entry.size - other.entry.size)) continue
    if (entry.size < other.entry.size / 32) continue

    slot.data ??= await source.read(entry.object)
    other.data ??= await source.read(other.entry.object)
    other.index ??= await indexBase(other.data, slicer)
    const delta = await encodeDelta(other.index, slot.data, maxSize, slicer)
    if (!delta || (best && delta.length === entry.delta?.length && other.depth >= best.depth)) {
      continue
    }
    best = other
    entry.delta = delta
  }
  if (best) {
    entry.base = best.entry
    entry.isReused = false
    slot.depth = best.depth + 1
  }
  return best
}

/** Like objects come together, and the largest first, since deleting makes the smallest deltas. */
function compare(a: ObjectToPack, b: ObjectToPack): number {
  if (a.type !== b.type) return typeCode(a.type) - typeCode(b.type)
  return (
    (b.nameHash >>> 0) - (a.nameHash >>> 0) ||
    Number(b.isExternal) - Number(a.isExternal) ||
    b.size - a.size
  )
}

/** A stable merge sort that gives the event loop its turns. */
async function sortAsync(entries: ObjectToPack[], slicer: TimeSlicer): Promise<ObjectToPack[]> {
  const RUN = 4096
  let runs: ObjectToPack[][] = []
  for (let at = 0; at < entries.length; at += RUN) {
    runs.push(entries.slice(at, at + RUN).sort(compare))
    if (slicer.due) await slicer.yield()
  }
  while (runs.length > 1) {
    const longer: ObjectToPack[][] = []
    for (let at = 0; at < runs.length; at += 2) {
      const [left, right = []] = runs.slice(at, at + 2)
      const merged: ObjectToPack[] = []
      for (let l = 0, r = 0; l < left.length || r < right.length;) {
        const isLeft = r === right.length || (l < left.length && compare(left[l], right[r]) <= 0)
        if (merged.push(isLeft ? left[l++] : right[r++]) % RUN === 0 && slicer.due)
          await slicer.yield()
      }
      longer.push(merged)
    }
    runs = longer
  }
  return runs[0] ?? []
}
