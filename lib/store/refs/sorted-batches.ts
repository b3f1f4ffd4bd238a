import { compareText } from '../../util/text.js'
import { TimeSlicer } from '../../util/time-slicer.js'
import type { Batches } from './storage.js'

const RUN_LENGTH = 4096
/**
 * Small, because every merge in a tree of merges fills a batch before the root yields its first.
 */
const MERGED_LENGTH = 128

type Compare<T> = (a: T, b: T) => number

export const byName: Compare<{ name: string }> = (a, b) => compareText(a.name, b.name)

/** Merges sorted layers. Of items that compare equal, only that of the last layer is kept. */
export function mergeLayers<T>(layers: readonly Batches<T>[], compare: Compare<T>): Batches<T> {
  return merge(layers, compare, false)
}

/** A stable sort that yields to the event loop. */
export async function sortAsync<T>(items: readonly T[], compare: Compare<T>): Promise<T[]> {
  if (items.length <= RUN_LENGTH) return items.toSorted(compare)
  const slicer = new TimeSlicer()
  const runs: T[][][] = []
  for (let at = 0; at < items.length; at += RUN_LENGTH) {
    const run = items.slice(at, at + RUN_LENGTH).sort(compare)
    const previous = runs.at(-1)
    const last = previous?.at(-1)?.at(-1)
    if (previous && last !== undefined && compare(last, run[0]) <= 0) previous.push(run)
    else runs.push([run])
    if (slicer.due) await slicer.yield()
  }
  const sorted: T[] = []
  for await (const batch of merge(runs, compare, true)) {
    for (const item of batch) sorted.push(item)
    if (slicer.due) await slicer.yield()
  }
  return sorted
}

function merge<T>(
  layers: readonly Batches<T>[],
  compare: Compare<T>,
  keepsAll: boolean,
): Batches<T> {
  if (layers.length <= 1) return layers.at(0) ?? []
  const half = layers.length >> 1
  const [lower, upper] = [layers.slice(0, half), layers.slice(half)].map((some) =>
    nonEmpty(merge(some, compare, keepsAll)),
  )
  return mergeTwo(lower, upper, compare, keepsAll)
}

type Source<T> = AsyncGenerator<readonly T[], undefined>

async function* nonEmpty<T>(batches: Batches<T>): Source<T> {
  for await (const batch of batches) if (batch.length > 0) yield batch
}

async function* mergeTwo<T>(
  lower: Source<T>,
  upper: Source<T>,
  compare: Compare<T>,
  keepsAll: boolean,
): Source<T> {
  let [{ value: low }, { value: high }] = await Promise.all([lower.next(), upper.next()])
  let [lowAt, highAt] = [0, 0]
  while (low && high) {
    const merged = []
    while (lowAt < low.length && highAt < high.length && merged.length < MERGED_LENGTH) {
      const order = compare(low[lowAt], high[highAt])
      if (order === 0 && !keepsAll) lowAt++
      else merged.push(order <= 0 ? low[lowAt++] : high[highAt++])
    }
    yield merged
    if (lowAt === low.length) [low, lowAt] = [(await lower.next()).value, 0]
    if (highAt === high.length) [high, highAt] = [(await upper.next()).value, 0]
  }
  const [rest, restAt, source] = low ? [low, lowAt, lower] : [high, highAt, upper]
  yield rest?.slice(restAt) ?? []
  yield* source
}

/** Cuts a long array into batches. */
export function* inBatches<T>(items: readonly T[]): Iterable<readonly T[]> {
  for (let at = 0; at < items.length; at += RUN_LENGTH) yield items.slice(at, at + RUN_LENGTH)
}

/** Iterates over the items of batches. A generator would cost several promises for each item. */
export function flattenBatches<T>(batches: AsyncGenerator<readonly T[]>): AsyncIterableIterator<T> {
  let batch: readonly T[] = []
  let at = 0
  let isDone = false
  let filling: Promise<void> | undefined

  async function fill(): Promise<void> {
    const step = await batches.next().finally(() => {
      filling = undefined
    })
    if (step.done) isDone = true
    else [batch, at] = [step.value, 0]
  }

  const iterator: AsyncIterableIterator<T> = {
    [Symbol.asyncIterator]: () => iterator,
    async next() {
      while (!isDone && at === batch.length) {
        filling ??= fill()
        await filling
      }
      return isDone ? { done: true, value: undefined } : { done: false, value: batch[at++] }
    },
    async return() {
      isDone = true
      await batches.return(undefined)
      return { done: true, value: undefined }
    },
  }
  return iterator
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
