import type { TimeSlicer } from './time-slicer.js'

/** Steps between two looks at the clock, which cost more than a small step does. */
const STRIDE = 1024

/** A paced loop, for very many small steps. */
export async function each<T>(
  items: Iterable<T>,
  slicer: TimeSlicer,
  step: (item: T) => void,
): Promise<void> {
  let done = 0
  for (const item of items) {
    step(item)
    if (++done % STRIDE === 0 && slicer.due) await slicer.yield()
  }
}

export async function filtered<T>(
  items: Iterable<T>,
  slicer: TimeSlicer,
  keep: (item: T) => boolean,
): Promise<T[]> {
  const kept: T[] = []
  await each(items, slicer, (item) => keep(item) && kept.push(item))
  return kept
}
