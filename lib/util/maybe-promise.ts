/**
 * A value that is usually at hand. `await` takes either form; a hot loop saves the promise with
 * `isPromise(found) ? await found : found`.
 */
export type Eventually<T> = T | Promise<T>

/** Unlike `instanceof`, this holds for another realm's promises too, such as Node's own under Jest. */
export function isPromise<T>(value: Eventually<T>): value is Promise<T> {
  return typeof (value as Partial<Promise<T>> | null | undefined)?.then === 'function'
}

/** Like an async function that `yield`s where it would `await`, but makes no promise until then. */
export type Steps<T> = Generator<Promise<unknown>, T, unknown>

/** Runs steps, at once as far as they go. It throws or rejects, whichever the failure's time allows. */
export function eagerly<T>(steps: Steps<T>): Eventually<T> {
  const step = steps.next()
  return step.done ? step.value : finish(steps, step.value)
}

async function finish<T>(steps: Steps<T>, first: Promise<unknown>): Promise<T> {
  for (let waiting = first; ;) {
    const step = steps.next(await waiting)
    if (step.done) return step.value
    waiting = step.value
  }
}

/** The `await` of steps: `const value = yield* settled(eventualValue)`. */
export function* settled<T>(value: Eventually<T>): Steps<T> {
  return isPromise(value) ? ((yield value) as T) : value
}

/** Goes on with a value: at once, if it is at hand. */
export function andThen<T, U>(
  value: Eventually<T>,
  next: (value: T) => Eventually<U>,
): Eventually<U> {
  return isPromise(value) ? value.then(next) : next(value)
}
