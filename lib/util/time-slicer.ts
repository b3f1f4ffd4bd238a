import { throwIfAborted } from '../errors.js'

const SLICE_MS = 8
/** A small request takes dozens of turns of the event loop, and waits for a slice in each. */
const SERVER_SLICE_MS = 0.1
/** On a server, a slice is at least this share of the time that other work took since the last. */
const SERVER_SHARE = 0.25
/** A browser has no `setImmediate`. */
const defer: (callback: () => void) => unknown =
  (globalThis as Partial<typeof globalThis>).setImmediate ?? setTimeout

let requests = 0
/** The loops that have yielded, in order. Each is resumed with the length of its next slice. */
const waiting: ((sliceMs: number) => void)[] = []
let lastYield = 0

/** Makes all slices short until the returned function is called, so that other requests stay quick. */
export function useShortSlices(): () => void {
  requests++
  return () => {
    requests--
  }
}

/** Resumes one loop in each turn, so that a turn takes no longer when there are many. */
function resumeNext(): void {
  const share = Math.max((performance.now() - lastYield) * SERVER_SHARE, SERVER_SLICE_MS)
  waiting.shift()?.(requests > 0 ? Math.min(share, SLICE_MS) : SLICE_MS)
  if (waiting.length > 0) defer(resumeNext)
}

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
    lastYield = performance.now()
    if (waiting.length === 0) defer(resumeNext)
    const sliceMs = await new Promise<number>((resolve) => waiting.push(resolve))
    throwIfAborted(this.signal)
    this.#deadline = performance.now() + sliceMs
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
