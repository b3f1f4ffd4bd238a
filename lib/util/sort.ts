import { TimeSlicer } from './time-slicer.js'

const STRIDE = 0xfff
const FEW = 16
const RUN_LENGTH = 4096

export type Compare<T> = (a: T, b: T) => number

/** A stable merge sort that yields to the event loop. */
export async function sortAsync<T>(
  items: readonly T[],
  compare: Compare<T>,
  slicer = new TimeSlicer(),
): Promise<T[]> {
  async function sortRange(start: number, end: number): Promise<T[]> {
    if (slicer.due) await slicer.yield()
    if (end - start <= RUN_LENGTH) return items.slice(start, end).sort(compare)
    const middle = (start + end) >>> 1
    const left = await sortRange(start, middle)
    const right = await sortRange(middle, end)
    if (compare(left[left.length - 1], right[0]) <= 0) return left.concat(right)
    const merged: T[] = []
    for (let l = 0, r = 0; l < left.length || r < right.length;) {
      const isLeft = r === right.length || (l < left.length && compare(left[l], right[r]) <= 0)
      merged.push(isLeft ? left[l++] : right[r++])
      if ((merged.length & STRIDE) === 0 && slicer.due) await slicer.yield()
    }
    return merged
  }
  return sortRange(0, items.length)
}

/**
 * Sorts the numbers below `count`, stably, without holding the event loop. `estimate` tells roughly
 * where an item belongs, from 0 up to but not including 1, and must never disagree with `compare`.
 */
export async function bucketSort(
  count: number,
  estimate: (item: number) => number,
  compare: (a: number, b: number) => number,
): Promise<Uint32Array> {
  const slicer = new TimeSlicer()
  const bucketOf = (item: number): number => Math.floor(estimate(item) * count)
  const cursors = new Uint32Array(count + 1)
  for (let item = 0; item < count; item++) {
    cursors[bucketOf(item) + 1]++
    if ((item & STRIDE) === 0 && slicer.due) await slicer.yield()
  }
  for (let bucket = 1; bucket < count; bucket++) cursors[bucket] += cursors[bucket - 1]
  const order = new Uint32Array(count)
  for (let item = 0; item < count; item++) {
    order[cursors[bucketOf(item)]++] = item
    if ((item & STRIDE) === 0 && slicer.due) await slicer.yield()
  }
  for (let bucket = 0, start = 0; bucket < count; start = cursors[bucket++]) {
    const end = cursors[bucket]
    if (end - start > FEW) order.subarray(start, end).sort((a, b) => compare(a, b) || a - b)
    else insertionSort(order, start, end, compare)
    if (((bucket & STRIDE) === 0 || end - start > FEW) && slicer.due) await slicer.yield()
  }
  return order
}

function insertionSort(
  order: Uint32Array,
  start: number,
  end: number,
  compare: (a: number, b: number) => number,
): void {
  for (let next = start + 1; next < end; next++) {
    const item = order[next]
    let at = next
    for (; at > start && compare(order[at - 1], item) > 0; at--) order[at] = order[at - 1]
    order[at] = item
  }
}

/** The first index below `length` for which `isBefore` is false, or `length`. */
export function bisect(length: number, isBefore: (index: number) => boolean): number {
  let [low, high] = [0, length]
  while (low < high) {
    const middle = Math.floor((low + high) / 2)
    if (isBefore(middle)) low = middle + 1
    else high = middle
  }
  return low
}

/** Where `value` is among the first `count` of the ascending `values`, or -1. */
export function binarySearch(
  values: Float64Array | Uint32Array,
  count: number,
  value: number,
): number {
  for (let low = 0, high = count; low < high;) {
    const middle = (low + high) >>> 1
    if (values[middle] === value) return middle
    if (values[middle] < value) low = middle + 1
    else high = middle
  }
  return -1
}
