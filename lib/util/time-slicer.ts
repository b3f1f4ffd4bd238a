import { throwIfAborted } from '../errors.js'

const SLICE_MS = 8
/** A browser has no `setImmediate`. */
const defer: (callback: () => void) => unknown =
  (globalThis as Partial<typeof globalThis>).setImmediate ?? setTimeout

/**
 * Keeps a long loop from blocking the event loop, which awaiting cache hits alone would do:
 * `if (slicer.due) await slicer.yield()`.
 */
export class TimeSlicer {
  #deadline = performance.now() + SLICE_MS

  constructor(private readonly signal?: AbortSignal) {}

  get due(): boolean {
    return performance.now() > this.#deadline
  }

  /** Lets other work run, and throws if the signal has fired. */
  async yield(): Promise<void> {
    await new Promise<void>((resolve) => defer(resolve))
    throwIfAborted(this.signal)
    this.#deadline = performance.now() + SLICE_MS
  }
}

/** Steps between two readings of the clock, which costs more than a small step. */
const STRIDE = 1024

/** A loop over very many small steps that yields to the event loop. */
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

/** `Array.filter`, yielding to the event loop. */
export async function filtered<T>(
  items: Iterable<T>,
  slicer: TimeSlicer,
  keep: (item: T) => boolean,
): Promise<T[]> {
  const kept: T[] = []
  await each(items, slicer, (item) => keep(item) && kept.push(item))
  return kept
}
