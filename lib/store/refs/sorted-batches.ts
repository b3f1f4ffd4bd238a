import type { Compare } from '../../util/sort.js'
import { compareText } from '../../util/text.js'
import type { Batches } from './storage.js'

const BATCH_LENGTH = 4096
/**
 * Small, because every merge in a tree of merges fills a batch before the root yields its first.
 */
const MERGED_LENGTH = 128

export const byName: Compare<{ name: string }> = (a, b) => compareText(a.name, b.name)

/** Merges sorted layers. Of items that compare equal, only that of the last layer is kept. */
export function mergeLayers<T>(layers: readonly Batches<T>[], compare: Compare<T>): Batches<T> {
  if (layers.length <= 1) return layers.at(0) ?? []
  const half = layers.length >> 1
  const [lower, upper] = [layers.slice(0, half), layers.slice(half)].map((some) =>
    nonEmpty(mergeLayers(some, compare)),
  )
  return mergeTwo(lower, upper, compare)
}

type Source<T> = AsyncGenerator<readonly T[], undefined>

async function* nonEmpty<T>(batches: Batches<T>): Source<T> {
  for await (const batch of batches) if (batch.length > 0) yield batch
}

async function* mergeTwo<T>(lower: Source<T>, upper: Source<T>, compare: Compare<T>): Source<T> {
  let [{ value: low }, { value: high }] = await Promise.all([lower.next(), upper.next()])
  let [lowAt, highAt] = [0, 0]
  while (low && high) {
    const merged = []
    while (lowAt < low.length && highAt < high.length && merged.length < MERGED_LENGTH) {
      const order = compare(low[lowAt], high[highAt])
      if (order === 0) lowAt++
      else merged.push(order < 0 ? low[lowAt++] : high[highAt++])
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
  for (let at = 0; at < items.length; at += BATCH_LENGTH) yield items.slice(at, at + BATCH_LENGTH)
}

const batchesByIterator = new WeakMap<object, AsyncIterable<readonly unknown[]>>()

/** Undoes `flattenBatches`, whose result must not have been read. Other items come one at a time. */
export async function* batchesOf<T>(items: AsyncIterable<T>): AsyncGenerator<readonly T[]> {
  const batches = batchesByIterator.get(items) as AsyncIterable<readonly T[]> | undefined
  if (batches) yield* batches
  else for await (const item of items) yield [item]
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
  batchesByIterator.set(iterator, batches)
  return iterator
}
