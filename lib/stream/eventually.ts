/**
 * A value that is usually at hand. `await` takes either form; a hot loop saves the promise with
 * `found instanceof Promise ? await found : found`.
 */
export type Eventually<T> = T | Promise<T>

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
  return value instanceof Promise ? ((yield value) as T) : value
}

/** Goes on with a value: at once, if it is at hand. */
export function andThen<T, U>(
  value: Eventually<T>,
  next: (value: T) => Eventually<U>,
): Eventually<U> {
  return value instanceof Promise ? value.then(next) : next(value)
}
